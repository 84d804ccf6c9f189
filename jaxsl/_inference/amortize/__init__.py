"""`amortize`: one network for all the data sets of a model."""
