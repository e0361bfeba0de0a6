"""The real agents and registry, on a virtual clock and network."""
