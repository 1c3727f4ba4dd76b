"""The change from one grid of pixels to a finer or a coarser one."""

import math
from fractions import Fraction
from typing import NamedTuple, TypeVar

import numpy as np

from nlrd_jax._numerics.arrays import Values

Place = TypeVar("Place", float, np.ndarray)


class Regridding(NamedTuple):
    """A point at `x` on the old grid is at `zoom * x + offset` on the new, where 0 is a pixel's centre."""

    zoom: Fraction = Fraction(1)
    offset: Fraction = Fraction(0)

    @classmethod
    def of(cls, zoom: Fraction | int, holds_edges: bool) -> "Regridding":
        """The one that holds the picture's edges still, or else its first pixel's centre."""
        return cls(Fraction(zoom), Fraction(zoom - 1, 2) if holds_edges else Fraction(0))

    @property
    def holds_edges(self) -> bool:
        return self.offset != 0

    def length(self, old: int) -> int:
        return math.ceil(old * self.zoom)

    def new_place(self, old: Place) -> Place:
        return old * float(self.zoom) + float(self.offset)

    def old_place(self, new: Place) -> Place:
        return (new - float(self.offset)) / float(self.zoom)

    def of_blocks(self, side: int, centre: Fraction) -> "Regridding":
        """The same change, for a level of a pyramid whose first pixel stands at `centre` of its base."""
        return self._replace(offset=(self.offset + centre * (self.zoom - 1)) / side)

    def sources(self, old: int) -> np.ndarray:
        """The old pixel that is nearest to each new one. A tie goes to the first."""
        places = self.old_place(np.arange(self.length(old), dtype=float))
        return np.ceil(places - 0.5 - 1e-6).astype(int).clip(0, old - 1)

    def nearest(self, x: Values, axes: tuple[int, ...]) -> Values:
        """Flags or labels on the new grid."""
        for axis in axes if self.zoom != 1 else ():
            x = x.take(self.sources(x.shape[axis]), axis)  # type: ignore[assignment]
        return x

    def opacity(self, alpha: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        """An alpha channel on a finer grid. A soft outline is interpolated, and a plain mask stays one."""
        from scipy.interpolate import make_interp_spline

        low, high = alpha.min(), alpha.max()
        if self.zoom <= 1 or np.all((alpha == low) | (alpha == high)):
            return self.nearest(alpha, axes)
        smooth, linear = alpha.astype(float), self.interpolated(alpha, axes)
        for axis in axes:
            count = alpha.shape[axis]
            places = self.old_place(np.arange(self.length(count), dtype=float)).clip(0, count - 1)
            smooth = make_interp_spline(np.arange(count), smooth, min(3, count - 1), axis=axis)(places)
        # A spline ripples where the picture is wholly clear or wholly opaque.
        smooth = np.where((linear <= low) | (linear >= high), linear, smooth).clip(low, high)
        return (smooth if alpha.dtype.kind == "f" else np.rint(smooth)).astype(alpha.dtype)

    def interpolated(self, x: np.ndarray, axes: tuple[int, ...], period: float | None = None) -> np.ndarray:
        """Coordinates on the new grid, continued in a line beyond the ends. Longitudes have a `period`."""
        for axis in axes:
            count = x.shape[axis]
            places = self.old_place(np.arange(self.length(count), dtype=float))
            left = np.floor(places).astype(int).clip(0, max(count - 2, 0))
            low, high = (x.take(i, axis).astype(float) for i in (left, np.minimum(left + 1, count - 1)))
            step = high - low if period is None else (high - low + period / 2) % period - period / 2
            share = np.expand_dims(places - left, [i for i in range(x.ndim) if i != axis % x.ndim])
            x = np.where(share == 0, low, low + share * step)
        return x
