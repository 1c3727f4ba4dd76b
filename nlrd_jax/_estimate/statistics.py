"""One pass over a scene that gathers all that calibration needs, in bounded memory.

Surveys of parts merge into the survey of the whole, with the same result however it was cut up.
"""

import dataclasses
import functools
import math
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nlrd_jax._apply.screening import can_screen, screen
from nlrd_jax._capture.record import Capture
from nlrd_jax._estimate.request import Request
from nlrd_jax._numerics.arrays import windows
from nlrd_jax._numerics.shapes import Bands, Shape, Window
from nlrd_jax._numerics.threads import in_order
from nlrd_jax._screening.fills import without_fills
from nlrd_jax._screening.tiles import Defects
from nlrd_jax.physics._borders import cropped, padded, standard_grid
from nlrd_jax.physics._operator import Operator

BLOCK_SIDE = {1: 2**16, 2: 256, 3: 64}
_SAMPLES = 16
# A plane of up to this many pixels is screened in one piece, and its tile uses what was found.
SURVEYED_WHOLE = 1200**2
# A part whose whole range is within this many times that of its ordinary values has no wild ones.
_TAME = 2.0
# If more of a picture than this seems sharp, it is the kernel that is in doubt.
_MOSTLY_SHARP = 1 / 3


def with_gaps(pixels: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
    """Pixels as float64, with NaN wherever they are unobserved."""
    values = np.ma.getdata(pixels).astype(np.float64)
    values[np.isinf(values) | np.ma.getmaskarray(pixels)] = np.nan
    if mask is not None:
        values[~np.broadcast_to(mask, values.shape)] = np.nan
    return values


def survey_windows(request: Request, shape: Shape) -> list[Window]:
    """The parts in which a scene is read: whole blocks, and a few million pixels."""
    if not request.operator.is_local or math.prod(shape) <= SURVEYED_WHOLE:
        return list(windows(shape, shape))
    # A volume is screened plane by plane, and small planes would be mostly padding.
    counts = (1, 4, 4) if len(shape) == 3 else (4,) * len(shape)
    return list(windows(shape, [BLOCK_SIDE[len(shape)] * count for count in counts]))


class Sample(NamedTuple):
    """A block of the scene. Those of the lowest rank are kept."""

    rank: tuple[int, ...]
    values: Bands


@dataclasses.dataclass(frozen=True)
class Survey:
    """Statistics of an array of shape `(bands, *space)`.

    Attributes:
        low: Each band's least value; infinite if it has none.
        top: For each band, how many pixels hold each of its two greatest values.
        samples: Some blocks.
    """

    low: np.ndarray
    top: list[dict[float, int]]
    samples: list[Sample]
    defects: Defects = Defects()

    @property
    def high(self) -> np.ndarray:
        return np.array([max(counts, default=-np.inf) for counts in self.top])

    def defects_under(self, capture: Capture, request: Request, shape: Shape, grid: Shape = ()) -> Defects:
        """The defects. What looked too sharp for the given kernel is not too sharp for none.

        `grid` is that of the scene's tile, if it has only one.
        """
        if not (capture.find_defects and can_screen(capture.operator, shape)):
            return Defects(self.defects.fills)
        # The survey knows of no curve that is chosen later, nor of what wraps around. Tiles then look again.
        if capture.tone_curve != request.tone_curve or capture.boundary != "open":
            return Defects(self.defects.fills, suspected=True)
        known = self.defects.screened
        is_same = known is not None and known.light.shape[1:] == grid and not capture.contradicted
        return self.defects if is_same else self.defects._replace(screened=None)

    def of_band(self, band: int) -> "Survey":
        """The survey of one band. Defects are not counted by band, so each has them all."""
        one = slice(band, band + 1)
        samples = [Sample(rank, block[one]) for rank, block in self.samples if np.isfinite(block[one]).any()]
        return dataclasses.replace(self, low=self.low[one], top=self.top[one], samples=samples)


def _top_levels(band: np.ndarray) -> dict[float, int]:
    # Any two levels bound the two greatest, and few pixels lie above those of a sparse sample.
    sample = np.unique(band.flat[:: band.size // 500 | 1])
    sample = sample[~np.isnan(sample)]
    values = band[band >= (sample[-2] if len(sample) > 1 else -np.inf)]
    counts: dict[float, int] = {}
    while len(counts) < 2 and values.size:
        at_top = values == values.max()
        counts[float(values.max())] = int(np.count_nonzero(at_top))
        values = values[~at_top]
    return counts


def survey(part: np.ndarray, origin: Sequence[int]) -> Survey:
    """Survey a part of a scene that starts on a block's corner. NaN is unobserved."""
    ndim = part.ndim - 1
    ranked = []
    for window in windows(part.shape[1:], [BLOCK_SIDE[ndim]] * ndim):
        block = part[:, *window]
        corner = [int(start + span.start) for start, span in zip(origin, window, strict=True)]
        share = np.count_nonzero(np.isfinite(block)) / (len(block) * BLOCK_SIDE[ndim] ** ndim)
        if share:
            varied = any(np.fmax.reduce(band, None) > np.fmin.reduce(band, None) for band in block)
            # Prefer full blocks with something in them, and scatter the choice among those.
            ranked.append(
                ((-varied, -int(np.log2(share) // 1), zlib.crc32(str(corner).encode()), *corner), block)
            )
    samples = [
        Sample(rank, block.copy()) for rank, block in sorted(ranked, key=lambda item: item[0])[:_SAMPLES]
    ]
    low = np.array([np.fmin.reduce(band, None, initial=np.inf) for band in part])
    return Survey(low, [_top_levels(band) for band in part], samples)


def without_outliers(part: Bands, operator: Operator) -> tuple[Bands, Defects]:
    """The part as the blur would have left it, and what was found in it.

    A defect is filled in, since the noise is measured on whole blocks. What is kept becomes a gap.
    """
    shape = part.shape[1:]
    grid = (*shape[:-2], *standard_grid(shape, operator.extent)[-2:])
    screened = screen(padded(part, grid, np.nan), operator)
    if screened.weights is None or screened.kept is None:
        return part, Defects()
    weights, kept = (np.asarray(cropped(x, shape)) for x in (screened.weights, screened.kept))
    is_kept, varies = kept > 0.5, np.isfinite(part) & (part != np.roll(part, 1, -1))
    is_defect = (weights < 0.5) & ~is_kept
    mended = part.copy()
    if np.count_nonzero(is_kept & varies) < _MOSTLY_SHARP * np.count_nonzero(varies):
        mended[is_kept] = np.nan
    if is_defect.any():
        places = np.nonzero(is_defect)
        trusted = np.pad(
            np.where(is_defect, np.nan, mended), [(0, 0)] * (part.ndim - 2) + [(1, 1)] * 2, "reflect"
        )
        *lead, rows, columns = places
        around = np.array(
            [trusted[*lead, rows + i, columns + j] for i, j in ((0, 1), (2, 1), (1, 0), (1, 2))]
        )
        with np.errstate(invalid="ignore"):
            mended[places] = np.nansum(around, 0) / np.isfinite(around).sum(0)
    return mended, Defects(suspected=True, screened=screened)


def _is_tame(part: Bands, data_range: float | None) -> bool:
    """Whether no defect could stretch the range of the values far."""
    sample = part[:, ::7, ::7].reshape(len(part), -1)
    if not np.isfinite(sample).any(1).all():
        return False
    low, high = np.nanquantile(sample, [0.02, 0.98], 1)
    least, most = np.nanmin(part, (1, 2)), np.nanmax(part, (1, 2))
    if data_range and least.min() >= 0 and most.max() <= data_range < 2 * _TAME * high.max():
        return True
    return bool(np.all(most - least <= _TAME * (high - low)))


def survey_part(
    request: Request, part: Bands, origin: Sequence[int] | None = None, shape: Shape | None = None
) -> Survey:
    """Survey a part of a scene of this `shape` as light, leaving out its defects.

    Data that is no picture is one sample. A part of a plane is screened only for the sake of its range.
    """
    part, fills, defects = request.tone_curve.decode(part), None, Defects()
    if not request.operator.is_local:
        low = np.array([np.fmin.reduce(band, None, initial=np.inf) for band in part])
        return Survey(low, [_top_levels(band) for band in part], [Sample((), part)])
    is_whole = shape is None or shape == part.shape[1:]
    if request.find_defects:
        part, fills = without_fills(part)
    if request.find_defects and can_screen(request.operator, part.shape[1:]) and np.isfinite(part).any():
        if part.ndim == 3 and not is_whole and _is_tame(part, request.data_range):
            defects = Defects(suspected=True, is_put_off=True)
        else:
            part, defects = without_outliers(part, request.operator)
    defects = defects._replace(
        fills=fills is not None,
        screened=defects.screened if is_whole and part.ndim == 3 else None,
    )
    return dataclasses.replace(survey(part, origin or [0] * (part.ndim - 1)), defects=defects)


def with_sound_samples(request: Request, found: Survey) -> Survey:
    """The survey, with its samples screened if that was put off until they were chosen."""

    def sound(sample: Sample) -> Sample:
        if not can_screen(request.operator, sample.values.shape[1:]):
            return sample
        return sample._replace(values=without_outliers(sample.values, request.operator)[0])

    if not found.defects.is_put_off:
        return found
    return dataclasses.replace(found, samples=list(in_order(sound, found.samples, 2)))


def merge(*surveys: Survey) -> Survey:
    """The survey of the union of some parts."""
    top = []
    for counts in zip(*(s.top for s in surveys), strict=True):
        levels = sorted({level for c in counts for level in c})[-2:]
        top.append({level: sum(c.get(level, 0) for c in counts) for level in levels})
    samples = sorted((sample for s in surveys for sample in s.samples), key=lambda sample: sample.rank)
    return Survey(
        np.min([s.low for s in surveys], axis=0),
        top,
        samples[:_SAMPLES],
        functools.reduce(Defects.joined, (s.defects for s in surveys), Defects()),
    )
