"""File jobs: restoring one image file into another, in memory or streamed through tiles."""
