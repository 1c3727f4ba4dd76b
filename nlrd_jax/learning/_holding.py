"""Holding out scattered cells of every image, which works for one scene as well as for many."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from nlrd_jax._numerics.arrays import windows
from nlrd_jax._numerics.shapes import Shape, Window

# About this many crops are validated on.
VALIDATED = 32
# The side of a cell, where there are no crops; and the least side that is cut into cells.
_SIDE, _SHORTEST = 128, 16


@functools.lru_cache(64)
def cells(shape: Shape, share: float, crop: int | None) -> Sequence[Window]:
    """The cells that are held out. They depend on the shape alone, so pairs of one scene share them."""
    if not share:
        return ()
    sides = [min(crop or _SIDE, n // 4) if n >= min(_SHORTEST, max(shape)) else n for n in shape]
    sides = [max(side, 1) for side in sides]
    every = list(windows([n - n % side for n, side in zip(shape, sides, strict=True)], sides))
    count = min(math.ceil(share * len(every)), len(every) - 1, VALIDATED)
    # A stride near the golden section spreads any number of cells evenly.
    stride = next(n for n in range(int(0.618 * len(every)), len(every) + 2) if math.gcd(n, len(every)) == 1)
    return [every[(i + 1) * stride % len(every)] for i in range(count)]


def held(own: Sequence[Window], window: Window) -> np.ndarray:
    """Which pixels of a window lie in one of these cells."""
    mask = np.zeros([span.stop - span.start for span in window], bool)
    for cell in own:
        pairs = zip(cell, window, strict=True)
        mask[*(slice(max(a.start - b.start, 0), max(a.stop - b.start, 0)) for a, b in pairs)] = True
    return mask


def around(cell: Window, shape: Shape, crop: int) -> Window:
    """The crop that has this cell in its middle."""
    starts = [max(min((x.start + x.stop - crop) // 2, n - crop), 0) for x, n in zip(cell, shape, strict=True)]
    return tuple(slice(start, min(start + crop, n)) for start, n in zip(starts, shape, strict=True))


def middle(shape: Shape, side: int) -> Window:
    """The crop in the middle of an image."""
    return around(tuple(slice(0, n) for n in shape), shape, side)
