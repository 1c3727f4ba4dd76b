"""Spectra, stencils, filter banks and graphs, in pure JAX. Nothing here knows of models."""
