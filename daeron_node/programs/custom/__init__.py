"""The finish for a custom objective, from sums of values and subgradients alone."""
