"""Cutting a plane into overlapping patches of one shape, so that a network compiles once for all images.

Each patch has open borders: it lies in the corner of a periodic grid whose remainder is unobserved.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nlrd_jax._numerics.shapes import AnyArray, Shape
from nlrd_jax.physics._borders import GAP, cropped, padded, standard_grid

_LEAST_SIDE, _LEAST_OVERLAP = 288, 32
# Patches start on JPEG's grid, and fade into each other over as many pixels. A power of two keeps sums exact.
_UNIT = 8


class Layout(NamedTuple):
    """The plane's shape, a patch's grid, the part of it that the patch fills, and the overlap."""

    shape: Shape
    grid: Shape
    span: Shape
    overlap: int

    @classmethod
    def of(cls, shape: Shape, kernel_shape: Shape) -> "Layout":
        """The layout for a periodic plane. A small one is its own only patch."""
        width = _UNIT * math.ceil(max(kernel_shape) / _UNIT)
        overlap = max(width, _LEAST_OVERLAP)
        # At least two thirds of a side must lie outside the overlap and the padding.
        side = max(standard_grid((3 * (width + GAP + overlap),) * 2, (0, 0))[0], _LEAST_SIDE)
        # Two patches at once for a very wide kernel could take more memory than the whole plane.
        if max(shape) <= side or (side > _LEAST_SIDE and math.prod(shape) <= 2 * side**2):
            return cls(shape, shape, shape, 0)
        return cls(shape, (side, side), ((side - width - GAP) // _UNIT * _UNIT,) * 2, overlap)


def _along(is_seen: AnyArray, span: int, overlap: int) -> tuple[Array, Array]:
    """The starts of evenly spaced patches that reach the last observed pixel, and their blending weights.

    Their number is static, so those that are not needed have a weight of 0.
    """
    stride, end = span - overlap, len(is_seen) - jnp.argmax(is_seen[::-1])
    count = jnp.maximum(-((overlap - end) // stride), 1)
    index = jnp.arange(max(math.ceil((len(is_seen) - overlap) / stride), 1))
    starts = -_UNIT * (-index * jnp.maximum(end - span, 0) // (_UNIT * jnp.maximum(count - 1, 1)))
    starts = jnp.where(index < count, starts, 0)
    seams = (starts + jnp.roll(starts, 1) + span - _UNIT) // 2
    places = starts[:, None] + jnp.arange(span)[None]
    rise, fall = (jnp.clip(places - x[:, None], 0, _UNIT) for x in (seams, jnp.roll(seams, -1)))
    shares = jnp.where(index[:, None] > 0, rise, _UNIT) - jnp.where(index[:, None] + 1 < count, fall, 0)
    return starts.astype(jnp.int32), jnp.where(index[:, None] < count, shares, 0).astype(jnp.float32) / _UNIT


class Patches(NamedTuple):
    """Where each patch starts, and its blending weights along the rows and the columns."""

    tops: AnyArray
    lefts: AnyArray
    down: AnyArray
    across: AnyArray

    @classmethod
    def of(cls, is_seen: AnyArray, layout: Layout) -> "Patches":
        (tops, down), (lefts, across) = (
            _along(jnp.any(is_seen, axis), span, layout.overlap)
            for axis, span in zip((1, 0), layout.span, strict=True)
        )
        rows, columns = jnp.indices((len(tops), len(lefts))).reshape(2, -1)
        return cls(tops[rows], lefts[columns], down[rows], across[columns])

    def cut(self, planes: AnyArray, layout: Layout) -> Array:
        """`(planes, rows, columns)` as `(patches, planes, *grid)`. One that is not needed is all zeros."""
        if not layout.overlap:
            return jnp.asarray(planes)[None]
        planes = padded(jnp.asarray(planes), _room(layout))

        def one(patch: Patches) -> Array:
            window = lax.dynamic_slice(planes, _corner(patch), (len(planes), *layout.span))
            is_needed = patch.down.any() & patch.across.any()
            return padded(jnp.where(is_needed, window, jnp.zeros_like(window)), layout.grid)

        return lax.map(one, self)  # type: ignore[no-any-return]

    def joined(self, stack: AnyArray, layout: Layout) -> Array:
        """The inverse of `cut`, with the patches blended where they overlap."""
        if not layout.overlap:
            return jnp.asarray(stack)[0]

        def add(total: Array, item: tuple[Patches, Array]) -> tuple[Array, None]:
            patch, values = item
            values = patch.down[None, :, None] * patch.across[None, None] * cropped(values, layout.span)
            window = lax.dynamic_slice(total, _corner(patch), values.shape)
            return lax.dynamic_update_slice(total, window + values, _corner(patch)), None

        total = jnp.zeros((stack.shape[1], *_room(layout)), stack.dtype)
        return cropped(lax.scan(add, total, (self, jnp.asarray(stack)))[0], layout.shape)


def _corner(patch: Patches) -> tuple[AnyArray, ...]:
    return 0 * patch.tops, patch.tops, patch.lefts


def _room(layout: Layout) -> Shape:
    """A shape that holds every patch."""
    return tuple(max(n + _UNIT, span) for n, span in zip(layout.shape, layout.span, strict=True))
