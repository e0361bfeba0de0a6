"""Readers, shards and the generator of the synthetic problem."""
