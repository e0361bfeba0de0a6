"""The true gap: how far models are from the exact optimum of the rows that are live."""
