"""Measuring a PSF from point sources, such as stars and beads."""
