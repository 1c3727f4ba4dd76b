"""Cutting a plane into overlapping patches of one shape, so that a network compiles once for all images.

Each patch has open borders: it lies in the corner of a periodic grid whose remainder is unobserved.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlrd_jax._apply.stages import when
from nlrd_jax._numerics import stencils
from nlrd_jax._numerics.arrays import namespace
from nlrd_jax._numerics.compiling import is_outermost
from nlrd_jax._numerics.shapes import AnyArray, Shape
from nlrd_jax._numerics.threads import in_order
from nlrd_jax.physics._borders import GAP, cropped, padded, standard_grid

_LEAST_SIDE, _LEAST_OVERLAP = 288, 32
# Patches start on JPEG's grid, and fade into each other over as many pixels. A power of two keeps sums exact.
_UNIT = 8

Results = Sequence[AnyArray | None]
Function = Callable[..., Results]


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


def _along(is_seen: AnyArray, span: int, overlap: int) -> tuple[AnyArray, AnyArray]:
    """The starts of evenly spaced patches that reach the last observed pixel, and their blending weights.

    Their number is static, so those that are not needed have a weight of 0.
    """
    xp = namespace(is_seen)
    stride, end = span - overlap, len(is_seen) - xp.argmax(is_seen[::-1])
    count = xp.maximum(-((overlap - end) // stride), 1)
    index = xp.arange(max(math.ceil((len(is_seen) - overlap) / stride), 1))
    starts = -_UNIT * (-index * xp.maximum(end - span, 0) // (_UNIT * xp.maximum(count - 1, 1)))
    starts = xp.where(index < count, starts, 0)
    seams = (starts + xp.roll(starts, 1) + span - _UNIT) // 2
    places = starts[:, None] + xp.arange(span)[None]
    rise, fall = (xp.clip(places - x[:, None], 0, _UNIT) for x in (seams, xp.roll(seams, -1)))
    shares = xp.where(index[:, None] > 0, rise, _UNIT) - xp.where(index[:, None] + 1 < count, fall, 0)
    return starts.astype(np.int32), xp.where(index[:, None] < count, shares, 0).astype(np.float32) / _UNIT


class _Patch(NamedTuple):
    """Where a patch starts, and its blending weights along the rows and the columns."""

    top: AnyArray
    left: AnyArray
    down: AnyArray
    across: AnyArray

    @property
    def is_needed(self) -> Array | np.bool:
        return self.down.any() & self.across.any()

    @property
    def weights(self) -> AnyArray:
        return self.down[None, :, None] * self.across[None, None]


def _patches(is_seen: AnyArray, layout: Layout) -> _Patch:
    """All patches, stacked."""
    (tops, down), (lefts, across) = (
        _along(namespace(is_seen).any(is_seen, axis), span, layout.overlap)
        for axis, span in zip((1, 0), layout.span, strict=True)
    )
    rows, columns = np.indices((len(tops), len(lefts))).reshape(2, -1)
    return _Patch(tops[rows], lefts[columns], down[rows], across[columns])


def _room(layout: Layout) -> Shape:
    """A shape that holds every patch."""
    return tuple(max(n + _UNIT, span) for n, span in zip(layout.shape, layout.span, strict=True))


def _eagerly(function: Function, patches: _Patch, layout: Layout, stacks: Sequence[AnyArray]) -> Results:
    """In NumPy, so that nothing is compiled for the plane's shape."""

    def window(patch: _Patch) -> tuple[slice, ...]:
        return np.s_[:, patch.top : patch.top + layout.span[0], patch.left : patch.left + layout.span[1]]

    def run(patch: _Patch) -> Results:
        return jax.device_get(function(*(padded(x[window(patch)], layout.grid) for x in stacks)))  # type: ignore[no-any-return]

    needed = [patch for patch in map(_Patch, *patches) if patch.is_needed]
    totals: dict[int, np.ndarray] = {}
    for patch, results in zip(needed, in_order(run, needed), strict=True):
        for index, values in enumerate(results):
            if values is not None:
                if index not in totals:
                    totals[index] = np.zeros((len(values), *_room(layout)), values.dtype)
                totals[index][window(patch)] += patch.weights * cropped(values, layout.span)
    return [cropped(totals[i], layout.shape) if i in totals else None for i in range(len(results))]


def _traced(function: Function, patches: _Patch, layout: Layout, stacks: Sequence[AnyArray]) -> Results:
    def on_grid(x: Array, grid: Shape) -> Array:
        # XLA vectorises nothing that it has fused with a pad.
        return stencils.unfused(lambda y: padded(y, grid), x)

    def window(x: Array, patch: _Patch) -> Array:
        return lax.dynamic_slice(x, (0 * patch.top, patch.top, patch.left), (len(x), *layout.span))

    def run(patch: _Patch) -> Results:
        return function(*(on_grid(window(x, patch), layout.grid) for x in planes))

    def add(totals: list[Array], patch: _Patch) -> tuple[list[Array], None]:
        def added(total: Array, values: Array) -> Array:
            values = window(total, patch) + patch.weights * cropped(values, layout.span)
            return lax.dynamic_update_slice(total, values, (0 * patch.top, patch.top, patch.left))

        return jax.tree.map(added, totals, list(when(patch.is_needed, run, patch))), None  # type: ignore[arg-type]

    planes = [on_grid(jnp.asarray(x), _room(layout)) for x in stacks]
    like = jax.eval_shape(run, jax.tree.map(lambda x: x[0], patches))
    zeros = jax.tree.map(lambda x: jnp.zeros((len(x), *_room(layout)), x.dtype), list(like))
    return jax.tree.map(lambda x: cropped(x, layout.shape), lax.scan(add, zeros, patches)[0])  # type: ignore[no-any-return]


def by_patches(function: Function, layout: Layout, is_seen: AnyArray, *stacks: AnyArray) -> Results:
    """Run a function on each patch of some stacks of planes, and blend each of the stacks that it returns.

    A None among those counts as zeros, unless every patch gives None.
    """
    if not layout.overlap:
        return function(*stacks)
    return (_eagerly if is_outermost() else _traced)(function, _patches(is_seen, layout), layout, stacks)
