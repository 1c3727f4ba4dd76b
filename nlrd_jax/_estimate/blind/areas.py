"""Choosing where to look, so that the time does not grow with the picture."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from nlrd_jax import kernels
from nlrd_jax._estimate.blind.stripes import without_stripes
from nlrd_jax._estimate.request import Request
from nlrd_jax._estimate.statistics import READ_WHOLE, without_defects
from nlrd_jax._numerics.arrays import binned
from nlrd_jax._numerics.shapes import Bands, Plane, Shape, Window
from nlrd_jax.physics._convolution import Convolution

_SIDE, _PROBED, _KEPT = 768, 20, 3
_CELL = 16
# A blur is not yet known when defects are sought.
_SLIGHT = 0.8
# The gray levels that ordinary values are stretched to span, and the level at which a highlight is cut off.
_SPAN, _CEILING = 220.0, 330.0


def _starts(length: int, side: int, most: int) -> list[slice]:
    if length < 1.5 * side:
        return [slice(0, length)]
    count = min(math.ceil(length / side - 0.3), most)
    return [slice(a, a + side) for a in np.linspace(0, length - side, count, dtype=int).tolist()]


def _luminance(bands: Bands) -> Plane:
    """The mean of the bands, with defects filled in, and NaN in margins and wherever it is sharp."""
    bands = bands[np.isfinite(bands).any((1, 2))]
    if not len(bands):
        return np.full(bands.shape[1:], np.nan)
    return without_defects(bands.mean(0)[None], Request(Convolution(kernels.gaussian(_SLIGHT))))[0][0]


class Picture:
    """A picture that is read in windows. A small one's outliers are sought only once."""

    def __init__(self, read: Callable[[Window], Bands], shape: Shape) -> None:
        self.read, self.shape = read, shape

    def part(self, region: Window) -> "Picture":
        def read(window: Window) -> Bands:
            spans = zip(region, window, strict=True)
            return self.read(tuple(slice(a.start + b.start, a.start + b.stop) for a, b in spans))

        return Picture(read, tuple(span.stop - span.start for span in region))

    @functools.cached_property
    def _whole(self) -> Plane:
        return _luminance(self.read(tuple(slice(0, n) for n in self.shape)))

    def luminance(self, window: Window) -> Plane:
        is_small = math.prod(self.shape) <= READ_WHOLE[2]
        return self._whole[window] if is_small else _luminance(self.read(window))


class Halved(Picture):
    """The means of a picture's 2 × 2 pixels. Its outliers are still sought at full size."""

    def __init__(self, full: Picture) -> None:
        super().__init__(
            lambda window: binned(full.read(_doubled(window))), tuple(n // 2 for n in full.shape)
        )
        self._full = full

    def luminance(self, window: Window) -> Plane:
        return binned(self._full.luminance(_doubled(window)))


def _doubled(window: Window) -> Window:
    return tuple(slice(2 * span.start, 2 * span.stop) for span in window)


def merit(area: Plane) -> Plane:
    """For each cell, the strength of its edges along four directions."""
    rows, columns = (n // _CELL for n in area.shape)
    halved = area[: rows * _CELL, : columns * _CELL].reshape(rows * _CELL // 2, 2, -1, 2).mean((1, 3))
    down, across = np.nan_to_num(np.gradient(halved))
    slopes = np.stack([down, across, (down + across) / 2**0.5, (down - across) / 2**0.5])
    return (slopes**2).reshape(4, rows, _CELL // 2, columns, -1).mean((2, 4)) ** 0.4


def best_windows(areas: Sequence[Plane], side: int, count: int) -> list[Plane]:
    """Up to `count` squares that hardly overlap, with the strongest edges in their weakest direction."""
    offers, cells = [], side // _CELL
    for index, area in enumerate(areas):
        if max(area.shape) <= side and len(areas) <= count:
            offers.append((0.0, index, 0, 0))
            continue
        strength = merit(area)
        for row, column in itertools.product(*(range(max(n - cells, 0) + 1) for n in strength.shape[1:])):
            worth = strength[:, row : row + cells, column : column + cells].sum((1, 2)).min()
            offers.append((-worth, index, row * _CELL, column * _CELL))
    chosen: list[tuple[int, int, int]] = []
    for _, index, top, left in sorted(offers):
        if all(index != i or max(abs(top - a), abs(left - b)) > 0.6 * side for i, a, b in chosen):
            chosen.append((index, top, left))
        if len(chosen) == count:
            break
    return [areas[index][top : top + side, left : left + side] for index, top, left in chosen]


def richest(picture: Picture) -> Sequence[Window]:
    """The few areas with the best edges."""
    rows = _starts(picture.shape[0], _SIDE, 4)
    probed = itertools.product(rows, _starts(picture.shape[1], _SIDE, _PROBED // len(rows)))
    return sorted(probed, key=lambda window: -merit(picture.read(window).mean(0)).sum((1, 2)).min())[:_KEPT]


def as_stored(areas: Sequence[Plane], stored: Sequence[Bands]) -> list[Plane]:
    """Areas in gray levels, with the tone curve put back by matching quantiles to their `stored` values."""
    pairs = np.hstack([np.stack([x.ravel(), y.mean(0).ravel()]) for x, y in zip(areas, stored, strict=True)])
    pairs = pairs[:, np.isfinite(pairs).all(0)]
    if not pairs.size:
        return list(areas)
    linear, encoded = np.quantile(pairs, [0, *np.linspace(0.005, 0.995, 24), 1], 1).T
    levels = (encoded - encoded[1]) * (_SPAN / (encoded[-2] - encoded[1] or 1))
    return [np.interp(area, linear, levels).astype(np.float32) for area in areas]


def in_gray_levels(picture: Picture, windows: Sequence[Window], is_notched: bool = False) -> dict[int, Plane]:
    """The luminance of each window that can be used, by its index, with NaN where it cannot."""
    areas = list(map(picture.luminance, windows))
    values = np.concatenate([area[np.isfinite(area)][::3] for area in areas])
    low, high = np.quantile(values, [0.005, 0.995]) if values.size else (0, 0)
    if high <= low:
        return {}
    areas = [
        ((area - low) * (_SPAN / (high - low))).clip(-_CEILING, _CEILING).astype(np.float32) for area in areas
    ]
    kept = {index: area for index, area in enumerate(areas) if np.isfinite(area).mean() > 0.05}
    return {index: without_stripes(area) for index, area in kept.items()} if is_notched else kept
