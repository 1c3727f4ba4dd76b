"""Building blocks for new models. All are periodic, differentiable and written for one image."""

from nlrd_jax._numerics.powers import edge_detector, gray_level, magnitude_power
from nlrd_jax._numerics.spectral import (
    convolve,
    fft,
    filtered,
    fractional_energy,
    fractional_gradient,
    ifft,
    laplacian,
)
from nlrd_jax._numerics.stencils import diffuse, divergence, gradient, gradient_energy

__all__ = [
    "convolve",
    "diffuse",
    "divergence",
    "edge_detector",
    "fft",
    "filtered",
    "fractional_energy",
    "fractional_gradient",
    "gradient",
    "gradient_energy",
    "gray_level",
    "ifft",
    "laplacian",
    "magnitude_power",
]
