"""Searches of a tile, in NumPy, for what its capture does not explain: defects and very bright lights."""
