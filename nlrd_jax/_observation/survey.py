"""One pass over a scene that gathers all that calibration needs, in bounded memory.

Surveys of parts merge into the survey of the whole, with the same result however it was cut up.
"""

import dataclasses
import itertools
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

Window = tuple[slice, ...]

BLOCK_SIDE = {1: 2**16, 2: 256, 3: 64}
_SAMPLES = 16


def with_gaps(pixels: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
    """Pixels as float64, with NaN wherever they are unobserved."""
    values = np.ma.getdata(pixels).astype(np.float64)
    values[np.isinf(values) | np.ma.getmaskarray(pixels)] = np.nan
    if mask is not None:
        values[~np.broadcast_to(mask, values.shape)] = np.nan
    return values


def bands_first(array: Any, channel_axis: int | None) -> Any:
    """`(bands, *space)`, with one band for a gray image."""
    return array[None] if channel_axis is None else np.moveaxis(array, channel_axis, 0)


def windows(shape: Sequence[int], sides: Sequence[int]) -> Iterator[Window]:
    """Cover `shape` with boxes, in row-major order."""
    spans = (
        [slice(start, min(start + side, n)) for start in range(0, n, side)]
        for n, side in zip(shape, sides, strict=True)
    )
    return itertools.product(*spans)


def survey_sides(ndim: int) -> list[int]:
    """The size of the parts in which a large scene is read: whole blocks, and a few million pixels."""
    return [BLOCK_SIDE[ndim] * (2 if ndim == 3 else 4)] * ndim


@dataclasses.dataclass(frozen=True)
class Survey:
    """Statistics of an array of shape `(bands, *space)`.

    Attributes:
        low: Each band's least value; infinite if it has none.
        top: For each band, how many pixels hold each of its two greatest values.
        samples: Some blocks, each with the rank by which it was chosen.
        defects: How many values were left out as defects.
        spikes: How many of those were too sharp for the kernel.
    """

    low: np.ndarray
    top: list[dict[float, int]]
    samples: list[tuple[tuple[int, ...], np.ndarray]]
    defects: int = 0
    spikes: int = 0

    @property
    def high(self) -> np.ndarray:
        return np.array([max(counts, default=-np.inf) for counts in self.top])

    def of_band(self, band: int) -> "Survey":
        """The survey of one band. Defects are not counted by band, so each has them all."""
        one = slice(band, band + 1)
        samples = [(rank, block[one]) for rank, block in self.samples if np.isfinite(block[one]).any()]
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
    samples = [(rank, block.copy()) for rank, block in sorted(ranked, key=lambda item: item[0])[:_SAMPLES]]
    low = np.array([np.fmin.reduce(band, None, initial=np.inf) for band in part])
    return Survey(low, [_top_levels(band) for band in part], samples)


def merge(*surveys: Survey) -> Survey:
    """The survey of the union of some parts."""
    top = []
    for counts in zip(*(s.top for s in surveys), strict=True):
        levels = sorted({level for c in counts for level in c})[-2:]
        top.append({level: sum(c.get(level, 0) for c in counts) for level in levels})
    samples = sorted((sample for s in surveys for sample in s.samples), key=lambda item: item[0])
    return Survey(
        np.min([s.low for s in surveys], axis=0),
        top,
        samples[:_SAMPLES],
        sum(s.defects for s in surveys),
        sum(s.spikes for s in surveys),
    )
