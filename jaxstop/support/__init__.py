"""Helpers that know nothing of options: arrays, checks, compilation, display."""
