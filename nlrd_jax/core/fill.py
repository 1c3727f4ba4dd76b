"""A first guess at what the unobserved pixels would have shown."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlrd_jax.core import spectral

_ITERATIONS = 10
# Below this noise level the iteration would be slow, and would amplify any error in the kernel.
_LEAST_NOISE = 3.0
_TYPICAL_GRADIENT = 20.0  # gray levels per pixel, on the 0-255 scale


def wiener_denominator(otf: Array, noise: Array, like: Array) -> Array:
    """`|k̂|² + ε L`: the normal equations of deblurring under a Gaussian prior on the gradient."""
    weight = (jnp.maximum(noise, 0.5) / _TYPICAL_GRADIENT) ** 2
    return spectral.abs2(otf) + weight * spectral.laplacian(like)


def _interpolate(f: Array, mask: Array) -> Array:
    """Shepard interpolation: a mean of the observed pixels, weighted by a power of their distance."""
    offsets = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in f.shape), indexing="ij", sparse=True)
    squared = sum(jnp.asarray(offset**2, f.dtype) for offset in offsets)
    weights = spectral.fft((1 + squared) ** (-1 - f.ndim / 2))
    mean = jnp.sum(mask * f) / jnp.maximum(jnp.sum(mask), 1)
    # The constant outweighs rounding error far from any data, where the guess fades to the mean.
    return mean + spectral.filtered(mask * (f - mean), weights) / (spectral.filtered(mask, weights) + 1e-4)


def chebyshev(residual: Callable[[Array], Array], start: Array, iterations: int) -> Array:
    """Drive `residual(x) = b - A x` towards zero, for a symmetric `A` with eigenvalues from 0 to 1.

    Unlike those of conjugate gradients, its coefficients do not depend on the data. The result is linear
    in `b`, smooth in `A`, and the same in a tile as in the whole scene.
    """
    smallest = min(1.5 / iterations**2, 0.15)  # what this many iterations can still resolve
    centre, radius = (1 + smallest) / 2, (1 - smallest) / 2
    ratio, coefficients = radius / centre, [(0.0, 1 / centre)]
    for _ in range(iterations - 1):
        following = 1 / (2 * centre / radius - ratio)
        coefficients.append((following * ratio, 2 * following / radius))
        ratio = following

    def iterate(carry: tuple[Array, Array], weights: Array) -> tuple[tuple[Array, Array], None]:
        x, move = carry
        move = weights[0] * move + weights[1] * residual(x)
        return (x + move, move), None

    return lax.scan(iterate, (start, jnp.zeros_like(start)), jnp.asarray(coefficients, start.dtype))[0][0]


def settle(
    predict: Callable[[Array], Array], start: Array, mask: Array, floor: Array | None, iterations: int
) -> Array:
    """Move the unobserved pixels of `start` until they equal what `predict` makes of them, or `floor`."""

    def bounded(x: Array) -> Array:
        return x if floor is None else jnp.maximum(x, floor)

    return bounded(chebyshev(lambda x: (1 - mask) * (bounded(predict(x)) - x), bounded(start), iterations))


def fill(f: Array, mask: Array, floor: Array | None, otf: Array, noise: Array) -> Array:
    """Extend `f` over the pixels where `mask` is 0, so that deblurring it does not ring.

    There, the extended image equals its own Wiener estimate, blurred again.
    """
    reblur = spectral.abs2(otf) / wiener_denominator(otf, jnp.hypot(noise, _LEAST_NOISE), f)
    guess = mask * f + (1 - mask) * _interpolate(f, mask)
    return settle(lambda x: spectral.filtered(x, reblur), guess, mask, floor, _ITERATIONS)
