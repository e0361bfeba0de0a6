"""The closed grammar of formulas and filters. Text becomes a tree of records here, and is never run as code.

`syntax` makes the tree, `expressions` checks it against the functions that exist, and `terms` expands a
formula's right side. `data/evaluate.py` gives a tree its values.
"""
