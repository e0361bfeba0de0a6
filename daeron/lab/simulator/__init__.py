"""The real nodes and registry, on a virtual clock and network."""
