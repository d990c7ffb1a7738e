"""How a function is fitted to points. Nothing here knows where the points came from."""
