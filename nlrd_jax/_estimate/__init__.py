"""Pixels to `Capture`: noise, tone curve, saturation, the PSF from points, and blind estimation."""
