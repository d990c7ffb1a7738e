"""Helpers that every other folder uses: types, arrays, checks of input, and display."""
