"""A coordinator and nodes on this machine, as real processes."""
