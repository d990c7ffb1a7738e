"""The ways to find continuation values, and the backward induction that runs them."""
