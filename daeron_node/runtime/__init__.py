"""The ZeroMQ transport and the loop of a node process."""
