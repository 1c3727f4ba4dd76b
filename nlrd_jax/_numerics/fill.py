"""A first guess at what the unobserved pixels would have shown."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from nlrd_jax._numerics import spectral, wiener
from nlrd_jax._numerics.shapes import Field, Scalar, Symbol

# Below this noise level the iteration would be slow, and would amplify any error in the kernel.
_LEAST_NOISE = 3.0


def interpolate(f: Field, mask: Field) -> Field:
    """`f` where observed, and elsewhere a mean of the observed pixels, weighted by a power of distance."""
    offsets = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in f.shape), indexing="ij", sparse=True)
    squared = sum(jnp.asarray(offset**2, f.dtype) for offset in offsets)
    weights = spectral.fft((1 + squared) ** (-1 - f.ndim / 2 if f.ndim % 2 else -1 - f.ndim // 2))
    mean = jnp.sum(mask * f) / jnp.maximum(jnp.sum(mask), 1)
    # The constant outweighs rounding error far from any data, where the guess fades to the mean.
    guess = mean + spectral.filtered(mask * (f - mean), weights) / (spectral.filtered(mask, weights) + 1e-4)
    return mask * f + (1 - mask) * guess


def chebyshev(residual: Callable[[Field], Field], start: Field, iterations: int) -> Field:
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

    def iterate(carry: tuple[Field, Field], weights: Float[Array, " 2"]) -> tuple[tuple[Field, Field], None]:
        x, move = carry
        move = weights[0] * move + weights[1] * residual(x)
        return (x + move, move), None

    return lax.scan(iterate, (start, jnp.zeros_like(start)), jnp.asarray(coefficients, start.dtype))[0][0]


def reblurring(power: Symbol, noise: Scalar, like: Field) -> Symbol:
    """Deblurring and then blurring again. An image that this leaves alone does not ring when deblurred."""
    return power / wiener.normal(power, wiener.usual_weight(jnp.hypot(noise, _LEAST_NOISE)), like)
