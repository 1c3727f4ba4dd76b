"""Searches of a tile, in NumPy, for what its capture does not explain: fill values and very bright lights."""
