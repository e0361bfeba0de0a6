"""Runs daeron and its peers side by side: `python -m benchmarks.compare small|heavy|all`."""
