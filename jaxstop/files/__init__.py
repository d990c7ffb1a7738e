"""Save policies to files, and load them."""
