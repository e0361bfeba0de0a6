"""--keep-departed: the sums that a site leaves on a visit, and the model and proof that they add up to."""
