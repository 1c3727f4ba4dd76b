"""Internal. Restoring files: in memory when they are small, and tile by tile on Dask when they are large."""
