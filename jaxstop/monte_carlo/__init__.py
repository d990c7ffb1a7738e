"""The Monte Carlo engine: fit a policy by regression, and value it on fresh paths."""
