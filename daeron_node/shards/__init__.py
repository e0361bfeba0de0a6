"""Turns a table into the rows of a fit or a prediction: its filter, its formula and its design matrix."""
