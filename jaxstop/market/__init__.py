"""Market data and dates."""
