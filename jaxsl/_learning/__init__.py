"""From a table of simulations to the density of θ given the summaries. It knows no simulator."""
