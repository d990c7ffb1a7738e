"""Helpers that know nothing of options."""
