"""Whole data sets of 50 to 1,000 rows, with exact posteriors, for `amortize`."""
