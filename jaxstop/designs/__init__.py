"""Where a fit's points come from, and the paths that run on from them."""
