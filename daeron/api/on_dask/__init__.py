"""Fits and predicts where a Dask collection's partitions lie. Only `collections` imports without Dask."""
