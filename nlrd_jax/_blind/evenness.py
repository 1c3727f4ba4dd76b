"""Whether one kernel or a map of the focus better explains the whole of a picture.

A kernel is found where the edges are strongest. Here it is cross-validated on squares from all over the
picture, whose blocks each have a vote.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage

from nlrd_jax._blind import areas, focus
from nlrd_jax._blind.cross_validation import CERTAIN, HINTED, NEARLY_AS_GOOD, squared_errors
from nlrd_jax._blind.search import TOO_WEAK, Finding
from nlrd_jax._estimation.white_noise import noise_of_blocks
from nlrd_jax._numerics.shapes import Bands, Flags, Plane, Psf, Shape, Window
from nlrd_jax._support.threads import side_by_side
from nlrd_jax.physics._borders import padded
from nlrd_jax.physics._varying import Blend

_GRID, _BLOCK = (288, 288), 16
# A block doubts a blur that raises the logarithm of its error by this much, and refutes one by this much.
_DOUBTS, _REFUTES = 0.3, 0.5
# Shares of a picture: that which doubts even the true kernel, and that whose refusal users are told of.
_BY_CHANCE, _PARTLY = 0.01, 0.05
# A share of the range, and a side in pixels.
_NEARLY_CLIPPED, _HALO = 0.9, 11


def _spans(length: int) -> list[slice]:
    count = 1 + (length >= 1.5 * focus.SIDE) + (length >= 5 * focus.SIDE)
    starts = ((np.arange(count) + 0.5) * length / count - focus.SIDE / 2).clip(0, max(length - focus.SIDE, 0))
    return [slice(start, min(start + focus.SIDE, length)) for start in starts.astype(int).tolist()]


def _block_errors(squares: Sequence[Plane], noise: float, blurs: Sequence[Psf | Blend]) -> np.ndarray:
    """The logarithm of the error in each block that is mostly observed."""

    def of_square(index: int) -> np.ndarray:
        errors = squared_errors(padded(squares[index], _GRID, np.nan), noise, blurs[index])
        blocks = errors.reshape(-1, _BLOCK, _GRID[1] // _BLOCK, _BLOCK).swapaxes(1, 2).reshape(-1, _BLOCK**2)
        return np.log(np.nanmean(blocks[np.isfinite(blocks).mean(1) > 0.5], 1) + 1e-9)

    return np.concatenate(side_by_side(of_square, range(len(squares))))


def _vote(gains: np.ndarray) -> float:
    return 100 * float(gains.clip(-1, 1).mean())


def _near_lamps(parts: Sequence[Bands]) -> list[Flags]:
    """Where a dark picture clips, or nearly does. No kernel fits there, so those pixels have no vote."""
    brightest = [np.fmax.reduce(part) for part in parts]
    values = np.concatenate([part[np.isfinite(part)] for part in brightest])
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    limit = low + _NEARLY_CLIPPED * (high - low) if middle < (low + high) / 2 else np.inf
    return [ndimage.maximum_filter(part > limit, _HALO) for part in brightest]


def _sharp_share(bands: Bands, screened: Plane, is_lamp: Flags) -> float:
    """How much of a square was left out for being sharp. A margin is left out too, but is constant."""
    varies = np.abs(bands - np.roll(bands, 1, -1)).sum(0) > 0
    return float(np.mean(varies & np.isnan(screened) & ~is_lamp))


def borne_out(read: Callable[[Window], Bands], shape: Shape, finding: Finding) -> Finding | None:
    """What holds of a finding over the whole picture, or None if a map of the focus does better."""
    parts = [read(window) for window in itertools.product(*map(_spans, shape))]
    usable = areas.in_gray_levels(parts)
    if not usable:
        return finding
    lamps = _near_lamps(parts)
    squares = [np.where(lamps[index], np.nan, square) for index, square in usable.items()]
    noise = noise_of_blocks([square.astype(float) for square in squares])
    plain = _block_errors(squares, noise, [np.ones((1, 1))] * len(squares))
    if not plain.size:
        return finding
    is_found, by_kernel, unfitted = finding.kernel.size > 1, 0.0, 0.0
    if is_found:
        gains = plain - _block_errors(squares, noise, [finding.kernel] * len(squares))
        sharp = float(np.mean([_sharp_share(parts[i], square, lamps[i]) for i, square in usable.items()]))
        # What is sharp votes against a kernel with all its weight.
        by_kernel = _vote(gains) - 100 * sharp
        if by_kernel > CERTAIN and np.mean(gains < -_DOUBTS) + sharp < _BY_CHANCE:
            return finding
        finding = finding._replace(unfitted=(unfitted := float(np.mean(gains < -_REFUTES))))
        if finding.is_motion and by_kernel > 2 * CERTAIN and unfitted + sharp < _PARTLY:
            return finding
    places, maps = [np.arange(n) for n in _GRID], focus.of_parts([parts[index] for index in usable])
    blends = [own.placed(places, square.shape) for own, square in zip(maps, squares, strict=True)]
    by_map, is_certain = _vote(plain - _block_errors(squares, noise, blends)), is_found and not finding.doubt
    # A map leaves what it is unsure of, so it is the safer of the two.
    if by_map > by_kernel - NEARLY_AS_GOOD and (is_certain or by_map > CERTAIN):
        return None
    if not is_certain:
        return TOO_WEAK if is_found and by_kernel < HINTED else finding
    partly = f"only part of the blur was found, since {unfitted:.0%} of the picture does not fit the kernel"
    return finding._replace(doubt=partly) if unfitted > _PARTLY else finding
