"""The ways to estimate a conditional expectation from simulated points."""
