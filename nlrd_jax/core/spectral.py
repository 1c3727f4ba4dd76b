"""A released import path. `nlrd_jax.operators` is the usual one."""

from nlrd_jax._numerics.spectral import (
    convolve,
    fft,
    filtered,
    fractional_energy,
    fractional_gradient,
    ifft,
    laplacian,
)

__all__ = ["convolve", "fft", "filtered", "fractional_energy", "fractional_gradient", "ifft", "laplacian"]
