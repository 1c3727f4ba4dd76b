"""Averaging each frame of a recording with its neighbours, wherever they show the same thing."""

import collections
from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage

from nlrd_jax._estimate.frames.alignment import levelled, transform_to
from nlrd_jax._estimate.frames.coaddition import Coadded
from nlrd_jax._estimate.frames.consensus import filtered, noise_of
from nlrd_jax._estimate.matching import aligned
from nlrd_jax._estimate.registration import Transform
from nlrd_jax._numerics.arrays import along_bands
from nlrd_jax._numerics.shapes import Bands

# The widths of the Gaussian filters under which a change is sought.
_WIDTHS = (0, 1, 2, 4)
# A neighbour's weight falls from 1 to 0 between these many standard deviations of the difference.
_SAME, _CHANGED = 2.5, 4.5


def _agreement(difference: Bands, level: Bands) -> Bands:
    """A weight that is 1 where the difference of two frames is only noise."""
    axes, size = range(1, level.ndim), np.zeros_like(level)
    finest, gain = noise_of(difference, filtered(level, 1))
    for width in _WIDTHS:
        ratios = (abs(filtered(difference, width)) - 2 * gain * (width == 0)) / np.sqrt(
            finest
        ) + 0 * difference
        # Changes may fill much of a frame, so the noise under a filter is read from its smaller values.
        usual = np.nanquantile(ratios, 0.4) / 0.524 if width and np.isfinite(ratios).any() else 1
        own = ratios / (usual + 1e-30) - (width == 0)
        size = np.fmax(size, ndimage.maximum_filter(np.nan_to_num(own), 2 * width + 1, axes=axes))
    return np.isfinite(difference) * ((_CHANGED - size) / (_CHANGED - _SAME)).clip(0, 1)


def _averaged(frame: Bands, neighbours: list[Bands]) -> Coadded:
    """Its noise is that where all of them agree."""
    total, count, nearest = np.zeros_like(frame), np.ones_like(frame), np.nan * frame
    for other in reversed(neighbours):
        gain, offset = (along_bands(x.astype(np.float32), frame) for x in levelled(frame, other))
        difference = gain * other + offset - frame
        weight = _agreement(difference, frame + difference / 2)
        total, count = total + weight * np.nan_to_num(difference), count + weight
        nearest = difference if np.nanstd(np.append(difference, 0)) else nearest
    usual = np.median(count, tuple(range(1, count.ndim)), keepdims=True)
    return Coadded((frame + total / count).astype(float), None, nearest / np.sqrt(2 * usual, dtype=float))


def windows_of(
    read: Callable[[int], Bands], count: int, window: int, start: int = 0
) -> Iterator[tuple[Coadded, Transform]]:
    """Each frame from `start` on, averaged on its own grid, and its map from the one before it."""
    window = min(window, count)
    # Each has its number, its pixels, and the matrix of its map from the first frame that was read.
    held: collections.deque[tuple[int, Bands, np.ndarray]] = collections.deque(maxlen=window)
    for index in range(start, count):
        first = min(max(index - window // 2, 0), count - window)
        for number in range(held[-1][0] + 1 if held else first, first + window):
            frame = read(number)
            matrix = np.eye(frame.ndim)
            if held and (step := transform_to(held[-1][1], frame)):
                matrix[:-1] = np.c_[step.matrix, step.offset]
            held.append((number, frame, matrix @ held[-1][2] if held else matrix))
        _, frame, own = held[index - first]
        maps = {number: (x @ np.linalg.inv(own)).round(9)[:-1] for number, _, x in held}
        moves = {number: Transform(x[:, :-1], x[:, -1]) for number, x in maps.items()}
        others = sorted((x for x in held if x[0] != index), key=lambda x: abs(x[0] - index))
        neighbours = [aligned(other, moves[number]).astype(np.float32) for number, other, _ in others]
        yield _averaged(frame, neighbours), moves.get(index - 1, moves[index]).inverse()
