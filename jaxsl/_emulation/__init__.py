"""From a table of simulations to a density, and to the next design. It knows no simulator.

A point is a row of 2p numbers: the p unconstrained coordinates of θ, then its p values on the
user's scale. Either may be the one in which the summaries are simple.
Shapes count n rows, m points, t test rows, d summaries and F features (functions of θ).
"""
