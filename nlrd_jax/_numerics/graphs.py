"""Nonlocal operators, on a graph that links each pixel of a plane to those with similar patches."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nlrd_jax._numerics.stencils import box_mean

_NEAREST = ((0, 1), (0, -1), (1, 0), (-1, 0))


class Graph(NamedTuple):
    """Links from each pixel. Both arrays are `(links, pixels)`."""

    targets: Array
    weights: Array

    def differences(self, x: Array) -> Array:
        """`x(target) - x(pixel)` along each link."""
        flat = x.ravel()
        return flat[self.targets] - flat[None]

    def divergence(self, flux: Array) -> Array:
        """Minus the adjoint of `differences`, flattened. Each link acts on both of its ends."""
        return flux.sum(0).at[self.targets].add(-flux)

    def energy(self, x: Array) -> Array:
        """`|∇_w x|²`, flattened."""
        return jnp.sum(self.weights * self.differences(x) ** 2, 0)

    def diffuse(self, c: Array | float, x: Array) -> Array:
        """`div_w(c ∇_w x)`; with `c = 1`, the Laplacian of the symmetrised graph."""
        return self.divergence(
            jnp.broadcast_to(c, self.weights.shape) * self.weights * self.differences(x)
        ).reshape(x.shape)


def _distances(guide: Array, offsets: Array, patch: int, search: int) -> Array:
    """The mean squared difference between each patch and the one `offsets` away."""
    padded = jnp.pad(guide, search // 2 + patch // 2, "wrap")
    extent = tuple(n + patch - 1 for n in guide.shape)
    here = lax.dynamic_slice(padded, (search // 2,) * 2, extent)
    return box_mean((lax.dynamic_slice(padded, offsets + search // 2, extent) - here) ** 2, patch)


def similarity_graph(guide: Array, h: Array, patch: int, search: int, links: int) -> Graph:
    """Link each pixel to its four neighbours and to its best matches in the search window.

    Weights are `exp(-distance / h²)`. They are differentiable; the choice of links is not.
    """
    reach = range(-(search // 2), search // 2 + 1)
    others = [o for o in itertools.product(reach, reach) if abs(o[0]) + abs(o[1]) > 1]
    table = jnp.asarray([*_NEAREST, *others], jnp.int32)
    frozen, matches = lax.stop_gradient(guide), links - len(_NEAREST)

    def consider(
        best: tuple[list[Array], list[Array]], candidate: Array
    ) -> tuple[tuple[list[Array], list[Array]], None]:
        # One pass of an insertion sort, at every pixel at once.
        distance, distances, choices = _distances(frozen, table[candidate], patch, search), [], []
        for kept, choice in zip(*best, strict=True):
            closer = distance < kept
            distances.append(jnp.minimum(distance, kept))
            choices.append(jnp.where(closer, candidate, choice))
            distance, candidate = jnp.maximum(distance, kept), jnp.where(closer, choice, candidate)
        return (distances, choices), None

    nothing = [jnp.full_like(frozen, jnp.inf)] * matches, [jnp.zeros(guide.shape, jnp.int32)] * matches
    (_, chosen), _ = lax.scan(consider, nothing, jnp.arange(len(_NEAREST), len(table), dtype=jnp.int32))
    offsets = table[jnp.stack([jnp.full(guide.shape, i, jnp.int32) for i in range(len(_NEAREST))] + chosen)]
    (height, width), (rows, columns) = guide.shape, jnp.indices(guide.shape)
    targets = (
        (rows[None] + offsets[..., 0]) % height * width + (columns[None] + offsets[..., 1]) % width
    ).reshape(links, -1)

    def add_tap(total: Array, shift: Array) -> tuple[Array, None]:
        moved = jnp.roll(guide, shift, (0, 1)).ravel()
        return total + (moved[targets] - moved[None]) ** 2, None

    taps = jnp.array(list(itertools.product(range(-(patch // 2), patch // 2 + 1), repeat=2)))
    total, _ = lax.scan(add_tap, jnp.zeros(targets.shape, guide.dtype), taps)
    return Graph(targets, jnp.exp(-total / (patch * jnp.reshape(h, (1, -1))) ** 2))
