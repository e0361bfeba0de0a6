"""The agent and its parts. No sockets, clocks, files or global randomness."""
