"""Learning parameters by gradient, through `solve`."""
