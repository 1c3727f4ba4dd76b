"""Capture and pixels to result, in JAX: outlier weights, highlights, the colour transform and the solve."""
