"""Bases, features and measures; pseudo regression and least squares."""
