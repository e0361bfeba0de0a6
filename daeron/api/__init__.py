"""The Python API. Its public names are those in `daeron.__all__`."""
