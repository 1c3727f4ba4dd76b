"""Scene statistics: one pass that gathers all that calibration needs, in bounded memory.

The statistics of parts merge into those of the whole, with the same result however it was cut up.
"""

import dataclasses
import functools
import math
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nlrd_jax._apply.fills import without_fills
from nlrd_jax._apply.outliers.detection import Outliers, can_detect, find_outliers
from nlrd_jax._apply.pipeline import Defects
from nlrd_jax._capture.levels import FrameLevels, background_levels, block_means, thumbnail_places
from nlrd_jax._capture.tone_curves import LINEAR, ToneCurve
from nlrd_jax._estimate.noise.estimator import noise_spectrum
from nlrd_jax._estimate.request import Request
from nlrd_jax._numerics.arrays import windows
from nlrd_jax._numerics.shapes import Bands, Plane, Shape, Window
from nlrd_jax._numerics.threads import in_order
from nlrd_jax.physics import _spectra
from nlrd_jax.physics._borders import cropped, padded, standard_grid
from nlrd_jax.physics._operator import on_data_grid

BLOCK_SIDE = {1: 2**16, 2: 256, 3: 64}
_SAMPLES = 16
# A scene of up to this many pixels is read in one piece, and its tile reuses the outliers that were found.
READ_WHOLE = {1: 1200**2, 2: 1200**2, 3: 4_000_000}
# A part whose whole range is within this many times that of its ordinary values has no extreme outlier.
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


def parts_to_read(request: Request, shape: Shape) -> list[Window]:
    """The parts in which a scene is read: whole blocks, and a few million pixels."""
    if not request.operator.is_local or math.prod(shape) <= READ_WHOLE[len(shape)]:
        return list(windows(shape, shape))
    # A volume's outliers are found plane by plane, and small planes would be mostly padding.
    counts = (1, 4, 4) if len(shape) == 3 else (4,) * len(shape)
    return list(windows(shape, [BLOCK_SIDE[len(shape)] * count for count in counts]))


class Sample(NamedTuple):
    """A block of the scene. Those of the lowest rank are kept."""

    rank: tuple[int, ...]
    values: Bands


class Detection(NamedTuple):
    """The defects of a whole scene, on this grid and under this tone curve and spectrum of noise."""

    grid: Shape
    curve: ToneCurve
    defects: Defects
    spectrum: np.ndarray


@dataclasses.dataclass(frozen=True)
class Statistics:
    """Statistics of an array of shape `(bands, *space)`, without its defects.

    Attributes:
        low: Each band's least value; infinite if it has none.
        top: For each band, how many pixels hold each of its two greatest values.
        samples: Some blocks.
        may_hold_outliers: Whether detection in the samples was put off until they were chosen.
        detection: What was found, if the scene was read in one piece.
        thumbnail: That of `FrameLevels`, if the blur is an estimated focus map.
    """

    low: np.ndarray
    top: list[dict[float, int]]
    samples: list[Sample]
    may_hold_outliers: bool = False
    detection: Detection | None = None
    thumbnail: Plane | None = None

    @property
    def high(self) -> np.ndarray:
        return np.array([max(counts, default=-np.inf) for counts in self.top])

    @property
    def levels(self) -> FrameLevels:
        low, high = (np.where(np.isfinite(x), x, np.nan) for x in (self.low, self.high))
        means = np.hstack([block_means(sample.values) for sample in self.samples] or [low[:, None]])
        return FrameLevels(low, high, *background_levels(means), thumbnail=self.thumbnail)  # type: ignore[misc]

    def decoded(self, curve: ToneCurve) -> "Statistics":
        """The same in linear intensity."""
        return dataclasses.replace(
            self,
            low=curve.decode(self.low),
            top=[
                dict(zip(curve.decode(np.array(list(x))).tolist(), x.values(), strict=True)) for x in self.top
            ],
            samples=[sample._replace(values=curve.decode(sample.values)) for sample in self.samples],
        )

    def of_band(self, band: int) -> "Statistics":
        one = slice(band, band + 1)
        samples = [Sample(rank, block[one]) for rank, block in self.samples if np.isfinite(block[one]).any()]
        return Statistics(self.low[one], self.top[one], samples)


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


def _samples(part: Bands, origin: Sequence[int]) -> list[Sample]:
    """The best blocks of a part that starts on a block's corner."""
    ndim, ranked = part.ndim - 1, []
    for window in windows(part.shape[1:], [BLOCK_SIDE[ndim]] * ndim):
        block = part[:, *window]
        corner = [int(start + span.start) for start, span in zip(origin, window, strict=True)]
        share = np.count_nonzero(np.isfinite(block)) / (len(block) * BLOCK_SIDE[ndim] ** ndim)
        if share:
            varied = any(np.fmax.reduce(band, None) > np.fmin.reduce(band, None) for band in block)
            # Prefer full blocks with something in them, and scatter the choice among those.
            rank = (-varied, -int(np.log2(share) // 1), zlib.crc32(str(corner).encode()), *corner)
            ranked.append(Sample(rank, block))
    return [Sample(rank, block.copy()) for rank, block in sorted(ranked, key=lambda x: x.rank)[:_SAMPLES]]


def _mended(part: Bands, outliers: Outliers) -> Bands:
    """An outlier is interpolated, since the noise is measured on whole blocks. What is kept becomes a gap."""
    rejected, kept = (np.asarray(cropped(x, part.shape[1:])) for x in (outliers.rejected, outliers.kept))
    is_kept, varies = kept > 0.5, np.isfinite(part) & (part != np.roll(part, 1, -1))
    is_defect, mended = (rejected > 0.5) & ~is_kept, part.copy()
    if np.count_nonzero(is_kept & varies) < _MOSTLY_SHARP * np.count_nonzero(varies):
        mended[is_kept] = np.nan
    if is_defect.any():
        *lead, rows, columns = places = np.nonzero(is_defect)
        trusted = np.pad(
            np.where(is_defect, np.nan, mended), [(0, 0)] * (part.ndim - 2) + [(1, 1)] * 2, "reflect"
        )
        around = np.array(
            [trusted[*lead, rows + i, columns + j] for i, j in ((0, 1), (2, 1), (1, 0), (1, 2))]
        )
        with np.errstate(invalid="ignore"):
            mended[places] = np.nansum(around, 0) / np.isfinite(around).sum(0)
    return mended


def residual_spectrum(samples: Sequence[Bands], request: Request, curve: ToneCurve = LINEAR) -> np.ndarray:
    """The spectrum of the noise in the mean of the bands, by which the search for outliers whitens."""
    if request.residual_spectrum is not None:
        return request.residual_spectrum
    if request.noise is not None:
        return np.mean([_spectra.in_plane(noise.spectrum) for noise in request.noise], 0)
    kernel = np.asarray(on_data_grid(request.operator))
    return noise_spectrum([curve.decode(x).mean(0) for x in samples], kernel)


def without_defects(part: Bands, request: Request, curve: ToneCurve = LINEAR) -> tuple[Bands, Detection]:
    """The part as the blur would have left it, and what was found in it."""
    shape, operator, outliers, spectrum = part.shape[1:], request.operator, None, _spectra.WHITE
    grid = standard_grid(shape, operator.extent) if request.boundary == "open" else shape
    bands, fills = without_fills(padded(part, grid, np.nan))
    part = part if fills is None else np.array(cropped(bands, shape))
    if can_detect(operator, shape):
        spectrum = residual_spectrum([part], request, curve)
        outliers = find_outliers(bands, operator, curve, spectrum)
    part = part if outliers is None else _mended(part, outliers)
    return part, Detection(grid, curve, Defects(fills, outliers), spectrum)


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


def _thumbnail(part: Bands, origin: Sequence[int], shape: Shape) -> Plane:
    """The scene's, with NaN outside this part."""
    places = [x - start for x, start in zip(thumbnail_places(shape), origin, strict=True)]
    is_inside = np.outer(*((x >= 0) & (x < n) for x, n in zip(places, part.shape[1:], strict=True)))
    values = part.take(places[0], 1, mode="clip").take(places[1], 2, mode="clip")
    return np.where(is_inside, values.mean(0), np.nan)


def gather(
    request: Request,
    part: Bands,
    origin: Sequence[int] | None = None,
    shape: Shape | None = None,
    curve: ToneCurve = LINEAR,
) -> Statistics:
    """The statistics of the stored values in a part of a scene of this `shape`. NaN is unobserved.

    Outliers are sought under the tone `curve`. Data that is no picture is one sample.
    """
    origin, shape = origin or [0] * (part.ndim - 1), shape or part.shape[1:]
    is_local, is_whole, is_put_off, detection = (
        request.operator.is_local,
        shape == part.shape[1:],
        False,
        None,
    )
    if is_local and request.find_defects:
        if not is_whole and part.ndim == 3:
            part = np.asarray(without_fills(part)[0])
            is_put_off = _is_tame(part, request.data_range)
        if not is_put_off:
            own = request if is_whole else dataclasses.replace(request, boundary="open")
            part, detection = without_defects(part, own, curve)
    return Statistics(
        low=np.array([np.fmin.reduce(band, None, initial=np.inf) for band in part]),
        top=[_top_levels(band) for band in part],
        samples=_samples(part, origin) if is_local else [Sample((), part)],
        may_hold_outliers=is_put_off,
        detection=detection if is_whole else None,
        thumbnail=_thumbnail(part, origin, shape) if request.operator.is_estimated else None,
    )


def with_clean_samples(request: Request, found: Statistics) -> Statistics:
    """The statistics, with no outliers in their samples."""

    def cleaned(sample: Sample) -> Sample:
        if not can_detect(request.operator, sample.values.shape[1:]):
            return sample
        return sample._replace(
            values=without_defects(sample.values, dataclasses.replace(request, boundary="open"))[0]
        )

    if not found.may_hold_outliers:
        return found
    return dataclasses.replace(found, samples=list(in_order(cleaned, found.samples, 2)))


def merge(*parts: Statistics) -> Statistics:
    """The statistics of the union of some parts."""
    top = []
    for counts in zip(*(x.top for x in parts), strict=True):
        levels = sorted({level for c in counts for level in c})[-2:]
        top.append({level: sum(c.get(level, 0) for c in counts) for level in levels})
    samples = sorted((sample for x in parts for sample in x.samples), key=lambda sample: sample.rank)
    thumbnails = [x.thumbnail for x in parts if x.thumbnail is not None]
    return Statistics(
        np.min([x.low for x in parts], axis=0),
        top,
        samples[:_SAMPLES],
        may_hold_outliers=any(x.may_hold_outliers for x in parts),
        thumbnail=functools.reduce(np.fmax, thumbnails) if thumbnails else None,
    )
