"""The table of sums for a neural network: sparse changes in float32, and one total for all entries."""
