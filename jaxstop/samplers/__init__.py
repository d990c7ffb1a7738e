"""Pseudo-random and quasi-random draws."""
