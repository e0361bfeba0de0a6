"""Reads a file or a frame as a `Table` of named, typed columns: `files.read_file` and `frames.read_memory`.

`selection` picks the columns, each format's reader gives them as they are stored, and `settle` does the rest.
"""
