"""Restoring files: in memory when they are small, and tile by tile when they are large."""
