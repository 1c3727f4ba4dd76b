"""Operators whose parameter varies from pixel to pixel, as a blend of a few constant ones."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

# Chebyshev's nodes. The middle one makes a constant map exact, and the others give it a gradient.
_NODES = np.sin(np.pi * np.arange(-2, 3) / 5).tolist()


def nodes(values: ArrayLike) -> list[tuple[ArrayLike, Array | None]]:
    """A few values that span a map, each with its Lagrange weight at every pixel. A number has none."""
    if not np.ndim(values):
        return [(values, None)]
    low, high = lax.stop_gradient((jnp.min(values), jnp.max(values)))
    middle = (low + high) / 2
    radius = jnp.maximum((high - low) / 2, jnp.abs(middle) / 16 + 1e-3)
    place = (values - middle) / radius
    weights = [jnp.prod(jnp.stack([(place - y) / (x - y) for y in _NODES if y != x]), 0) for x in _NODES]
    return [(middle + radius * x, weight) for x, weight in zip(_NODES, weights, strict=True)]


def blended(function: Callable[[ArrayLike], Array], values: ArrayLike) -> Array:
    """At each pixel, about what `function` gives there for that pixel's value."""
    first, *rest = (function(x) if weight is None else weight * function(x) for x, weight in nodes(values))
    return sum(rest, first)
