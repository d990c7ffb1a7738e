"""Draws, and the one place where paths are cut into chunks and spread over devices."""
