"""Linear deblurring under a Gaussian prior on the gradient."""

import jax.numpy as jnp
from jax.typing import ArrayLike

from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.shapes import Field, Scalar, Spectrum, Symbol

_TYPICAL_GRADIENT = 20.0  # gray levels per pixel, on the 0-255 scale


def usual_weight(noise: ArrayLike) -> Scalar:
    """The weight that suits a photograph with this noise."""
    return (jnp.maximum(noise, 0.5) / _TYPICAL_GRADIENT) ** 2


def normal(power: Symbol, weight: ArrayLike, like: Field) -> Symbol:
    """`|k̂|² + weight · L`, the symbol of the normal equations on the grid of `like`."""
    return power + weight * spectral.laplacian(like)


def inverse(otf: Spectrum, weight: ArrayLike, like: Field) -> Spectrum:
    """What multiplies the spectrum of an observation to give that of its Wiener estimate."""
    return spectral.times(1 / normal(spectral.abs2(otf), weight, like), jnp.conj(otf))
