"""Whether one kernel or a map of the focus better explains the whole of a picture.

A kernel is found where the edges are strongest. Here it is cross-validated on squares from all over the
picture, whose blocks each have a vote.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from nlrd_jax import kernels
from nlrd_jax._capture import description
from nlrd_jax._estimate.blind import areas, focus, scales
from nlrd_jax._estimate.blind.cross_validation import (
    BELIEVED,
    CERTAIN,
    HINTED,
    NEARLY_AS_GOOD,
    reblurred,
    squared_errors,
)
from nlrd_jax._estimate.blind.free_form import Estimate, Pyramid
from nlrd_jax._estimate.blind.search import TOO_WEAK, Finding
from nlrd_jax._estimate.kernel_error import is_irregular
from nlrd_jax._estimate.noise.white import noise_of_blocks
from nlrd_jax._numerics.arrays import windows
from nlrd_jax._numerics.shapes import Bands, Flags, Plane, Psf
from nlrd_jax._numerics.threads import side_by_side
from nlrd_jax.physics._borders import padded
from nlrd_jax.physics._varying import Blend

_GRID, _BLOCK = (288, 288), 16
# A block doubts a blur that raises the logarithm of its error by this much, and refutes one by this much.
_DOUBTS, _REFUTES = 0.3, 0.5
# Shares of a picture: that which doubts even the true kernel, and that whose refusal users are told of.
_BY_CHANCE, _PARTLY = 0.01, 0.05
# Edges that run along a shake stay sharp, in up to this share of a picture.
_ALONG_SHAKE = 0.1
# A share of the range, and a side in pixels.
_NEARLY_CLIPPED, _HALO = 0.9, 11
# So many parts are searched alone, within this many pixels.
_PARTS, _SUPPORT = 6, 26
# The share of its length that an even shake keeps in them, and that under which some subjects moved less.
_AS_LONG, _SHORTER = 0.98, 0.93


def _spans(length: int) -> list[slice]:
    count = 1 + (length >= 1.5 * focus.SIDE) + (length >= 5 * focus.SIDE)
    starts = ((np.arange(count) + 0.5) * length / count - focus.SIDE / 2).clip(0, max(length - focus.SIDE, 0))
    return [slice(start, min(start + focus.SIDE, length)) for start in starts.astype(int).tolist()]


def _by_block(errors: Plane) -> np.ndarray:
    """The mean in each block that is mostly observed."""
    blocks = errors.reshape(-1, _BLOCK, _GRID[1] // _BLOCK, _BLOCK).swapaxes(1, 2).reshape(-1, _BLOCK**2)
    return np.nanmean(blocks[np.isfinite(blocks).mean(1) > 0.5], 1) + 1e-9


def _block_errors(squares: Sequence[Plane], noise: float, blurs: Sequence[Psf | Blend]) -> np.ndarray:
    """The logarithm of the error in each block."""

    def of_square(index: int) -> np.ndarray:
        return _by_block(squared_errors(padded(squares[index], _GRID, np.nan), noise, blurs[index]))

    return np.log(np.concatenate(side_by_side(of_square, range(len(squares)))))


def _stakes(square: Plane, kernel: Psf) -> np.ndarray:
    """How much the kernel changes each block, and so how much harm it does there if it is wrong."""
    square = padded(square, _GRID, np.nan)
    seen = np.isfinite(square)
    blurred = reblurred(np.nan_to_num(square), kernel) / np.maximum(reblurred(1.0 * seen, kernel), 1e-6)
    return _by_block((square - blurred) ** 2)


def _vote(gains: np.ndarray, weights: np.ndarray | None = None) -> float:
    return 100 * float(np.average(gains.clip(-1, 1), weights=weights))


def _length_in_parts(squares: Sequence[Plane], noise: float, kernel: Psf) -> float:
    """How long the search makes a shake in each of the richest parts alone, as a share of its own length.

    Cross-validation hardly tells a shake that is too long for some subjects, though it gives them halos.
    """
    if max(kernel.shape) > _SUPPORT:
        kernel = kernels.trimmed(kernels.narrowed(kernel, 0.5).clip(0))
        parts = [scales.shrunk(square, 0.5) for square in squares]
    else:
        parts = [square[part] for square in squares for part in windows(square.shape, (focus.SIDE // 2,) * 2)]
    parts = [part for part in parts if min(part.shape) > 2 * _SUPPORT]
    if not parts or max(kernel.shape) > _SUPPORT:
        return 0.0
    parts = sorted(parts, key=lambda x: -sum(np.nansum(np.diff(x, axis=a) ** 2) for a in (0, 1)))[:_PARTS]
    _, whole, angle = scales.spread(kernel)

    def length(part: Plane) -> float:
        across, along, own = scales.spread(
            Estimate(kernel, 0, _SUPPORT).refined(Pyramid([part], noise), 4, 1).kernel
        )
        return math.hypot(along * math.cos(turn := math.radians(own - angle)), across * math.sin(turn))

    return float(np.mean(side_by_side(length, parts))) / whole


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


def _is_motion(kernel: Psf) -> bool:
    """Whether it is too long and thin to be defocus."""
    across, along, _ = scales.spread(kernel)
    return along > 2 * across


def _partly(finding: Finding, reason: str) -> Finding:
    return finding._replace(doubt=f"only part of the blur was found, since {reason}")


def _mapped(picture: areas.Picture, refused: Finding) -> Finding:
    blur = focus.mapped(picture.read, picture.shape)
    finding = Finding(blur, description.defocus(blur))
    has_moved = _is_motion(refused.kernel) and not refused.doubt
    return _partly(finding, "the picture moved, but not in the same way everywhere") if has_moved else finding


def borne_out(picture: areas.Picture, finding: Finding) -> Finding:
    """What holds of a kernel's finding over the whole picture, or a map of the focus if that does better."""
    chosen = list(itertools.product(*map(_spans, picture.shape)))
    parts, usable = list(map(picture.read, chosen)), areas.in_gray_levels(picture, chosen)
    if not usable:
        return finding
    lamps, kernel = _near_lamps(parts), finding.kernel
    squares = [np.where(lamps[index], np.nan, square) for index, square in usable.items()]
    noise = noise_of_blocks([square.astype(float) for square in squares])
    plain = _block_errors(squares, noise, [np.ones((1, 1))] * len(squares))
    if not plain.size:
        return finding
    is_found, gains, sharp = kernel.size > 1, np.zeros_like(plain), 0.0
    if is_found:
        gains = plain - _block_errors(squares, noise, [kernel] * len(squares))
        sharp = float(np.mean([_sharp_share(parts[i], square, lamps[i]) for i, square in usable.items()]))
    # What is sharp votes against a kernel with all its weight.
    by_kernel, doubting = _vote(gains) - 100 * sharp, np.mean(gains < -_DOUBTS) + sharp
    is_undoubted = by_kernel > CERTAIN and doubting < _BY_CHANCE
    is_certain, is_shake = is_found and not finding.doubt, _is_motion(kernel) or is_irregular(kernel)
    is_even = is_shake and (is_undoubted or (by_kernel > 2 * CERTAIN and doubting < _PARTLY))
    # A map leaves what it is unsure of, so the more a kernel is doubted, the better it must do.
    needed = NEARLY_AS_GOOD * float(np.interp(doubting, [_BY_CHANCE, _PARTLY], [-1, 1]))
    is_all_blurred = is_certain and not is_undoubted and sharp < (_ALONG_SHAKE if is_shake else _BY_CHANCE)
    if is_shake and is_all_blurred and not is_even:
        length = _length_in_parts(squares, noise, kernel)
        is_even, is_all_blurred = length > _AS_LONG, length > _SHORTER
        needed = needed if is_all_blurred else BELIEVED
    # Smooth blocks favour the wider of any two blurs, so those that the kernel changes most then decide.
    is_weighed = is_all_blurred and not is_even
    stakes = np.concatenate([_stakes(square, kernel) for square in squares]) if is_weighed else None
    unfitted = (
        0.0 if is_undoubted else float(np.average(gains < -_REFUTES, weights=None if is_shake else stakes))
    )
    finding = finding._replace(unfitted=unfitted)
    if not is_even:
        places, maps = [np.arange(n) for n in _GRID], focus.of_parts([parts[index] for index in usable])
        blends = [own.placed(places, square.shape) for own, square in zip(maps, squares, strict=True)]
        by_map = _vote(plain - _block_errors(squares, noise, blends), stakes)
        if _vote(gains, stakes) - 100 * sharp - by_map < needed and (is_certain or by_map > CERTAIN):
            return _mapped(picture, finding)
    if not is_certain:
        return TOO_WEAK if is_found and by_kernel < HINTED else finding
    reason = f"{unfitted:.0%} of the picture does not fit the kernel"
    return _partly(finding, reason) if unfitted > _PARTLY else finding
