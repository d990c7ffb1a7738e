"""The products: when something is decided or paid, and by whom."""
