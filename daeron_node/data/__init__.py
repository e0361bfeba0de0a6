"""Reads a site's rows, in two steps.

1. A file or a frame becomes a `Table` of named, typed columns: `load.read_file` and `frames.read_memory`.
   Each format's reader gives the columns as they are stored, and `settle` does the rest for all of them.
2. The table becomes a `Shard` for a fit, in `assemble`. Its matrix is `design`'s, as a prediction's is.
"""
