"""Running a function over a plane in patches of one shape, so that it is compiled once for all pictures.

Each patch is a picture of its own, with open borders. It runs on NumPy's arrays and on JAX's.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlrd_jax._numerics.arrays import namespace
from nlrd_jax._numerics.shapes import AnyArray, Shape
from nlrd_jax._numerics.threads import in_order
from nlrd_jax.physics._borders import GAP, cropped, padded, standard_grid

_LEAST_SIDE, _LEAST_OVERLAP = 288, 32
# Patches start on JPEG's grid, and fade into each other over as many pixels. A power of two keeps sums exact.
_UNIT = 8


class _Axis(NamedTuple):
    """Where each patch starts along one axis, and its share in the result at each of its pixels."""

    starts: AnyArray
    shares: AnyArray


def _along(is_seen: AnyArray, span: int, overlap: int) -> _Axis:
    """As few patches as reach the last pixel that is seen, evenly spaced. Any others have no share."""
    xp, stride = namespace(is_seen), span - overlap
    end = len(is_seen) - xp.argmax(is_seen[::-1])
    count = xp.maximum(-((overlap - end) // stride), 1)
    index = xp.arange(max(math.ceil((len(is_seen) - overlap) / stride), 1))
    starts = -_UNIT * (-index * xp.maximum(end - span, 0) // (_UNIT * xp.maximum(count - 1, 1)))
    starts = xp.where(index < count, starts, 0)
    seams = (starts + xp.roll(starts, 1) + span - _UNIT) // 2
    places = starts[:, None] + xp.arange(span)[None]
    rise, fall = (xp.clip(places - x[:, None], 0, _UNIT) for x in (seams, xp.roll(seams, -1)))
    shares = xp.where(index[:, None] > 0, rise, _UNIT) - xp.where(index[:, None] + 1 < count, fall, 0)
    return _Axis(starts, xp.where(index[:, None] < count, shares, 0).astype(np.float32) / _UNIT)


class Patches(NamedTuple):
    """A way to cut a plane. Each patch lies in the corner of a periodic `grid`."""

    grid: Shape
    rows: _Axis
    columns: _Axis

    @classmethod
    def of(cls, is_seen: AnyArray, kernel_shape: Shape) -> "Patches":
        """Those of a periodic plane. A small one stays whole."""
        xp, width = namespace(is_seen), _UNIT * math.ceil(max(kernel_shape) / _UNIT)
        overlap = max(width, _LEAST_OVERLAP)
        # Two thirds of a side, at least, must be new.
        side = max(standard_grid((3 * (width + GAP + overlap),) * 2, (0, 0))[0], _LEAST_SIDE)
        # Two patches at once for a very wide kernel could take more memory than the whole plane.
        if max(is_seen.shape) <= side or (side > _LEAST_SIDE and is_seen.size <= 2 * side**2):
            whole = (_Axis(xp.zeros(1, int), xp.ones((1, n), np.float32)) for n in is_seen.shape)
            return cls(is_seen.shape, *whole)
        span = (side - width - GAP) // _UNIT * _UNIT
        return cls((side, side), *(_along(xp.any(is_seen, axis), span, overlap) for axis in (1, 0)))

    @property
    def _span(self) -> Shape:
        return self.rows.shares.shape[1], self.columns.shares.shape[1]

    def map(
        self, function: Callable[..., AnyArray], count: int, wanted: AnyArray, *arrays: AnyArray
    ) -> AnyArray:
        """The `count` planes that `function` makes of each patch of the arrays, joined together.

        A patch with no `wanted` pixel gives zeros.
        """
        room = tuple(max(n + _UNIT, span) for n, span in zip(wanted.shape, self._span, strict=True))
        xp = namespace(wanted, arrays)
        add = self._add_traced if xp is jnp else self._add
        total = add(xp.zeros((count, *room), arrays[0].dtype), function, wanted, arrays)
        return cropped(total, wanted.shape)

    def _add(
        self,
        total: AnyArray,
        function: Callable[..., AnyArray],
        wanted: AnyArray,
        arrays: tuple[AnyArray, ...],
    ) -> AnyArray:
        def spans(axis: _Axis) -> list[tuple[slice, AnyArray]]:
            return [(slice(a, a + len(x)), x) for a, x in zip(*axis, strict=True) if x.any()]

        def run(window: tuple[slice, slice]) -> np.ndarray:
            return np.asarray(function(*(padded(x[..., *window], self.grid) for x in arrays)))

        every = itertools.product(spans(self.rows), spans(self.columns))
        chosen = [((i, j), down, across) for (i, down), (j, across) in every if wanted[i, j].any()]
        results = in_order(run, [window for window, *_ in chosen])
        for (window, down, across), result in zip(chosen, results, strict=True):
            total[:, *window] += np.outer(down, across) * cropped(result, self._span)
        return total

    def _add_traced(
        self,
        total: AnyArray,
        function: Callable[..., AnyArray],
        wanted: AnyArray,
        arrays: tuple[AnyArray, ...],
    ) -> AnyArray:
        wanted, *planes = (padded(x, total.shape[1:]) for x in (wanted, *arrays))

        def visit(total: Array, index: Array) -> tuple[Array, None]:
            (top, down), (left, across) = (
                jax.tree.map(lambda x, i=i: jnp.asarray(x)[i], axis)
                for axis, i in zip((self.rows, self.columns), index, strict=True)
            )

            def window(x: AnyArray) -> Array:
                rows = lax.dynamic_slice_in_dim(x, top, len(down), x.ndim - 2)
                return lax.dynamic_slice_in_dim(rows, left, len(across), x.ndim - 1)

            def run() -> Array:
                result = cropped(function(*(padded(window(x), self.grid) for x in planes)), self._span)
                return window(total) + jnp.outer(down, across).astype(total.dtype)[None] * result

            is_wanted = window(wanted).any() & down.any() & across.any()
            patch = lax.cond(is_wanted, run, lambda: window(total))
            return lax.dynamic_update_slice(total, patch, (0 * top, top, left)), None

        indices = jnp.asarray(list(np.ndindex(len(self.rows.starts), len(self.columns.starts))))
        return lax.scan(visit, jnp.asarray(total), indices)[0]
