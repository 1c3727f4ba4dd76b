"""Restoring one tile as a pure function of a model, the pixels and their capture."""
