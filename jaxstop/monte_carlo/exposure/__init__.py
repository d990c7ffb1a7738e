"""A netting set's value on every path at future times."""
