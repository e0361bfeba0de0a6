"""Everything that a node needs. Internal: the public names are in the `daeron` package."""
