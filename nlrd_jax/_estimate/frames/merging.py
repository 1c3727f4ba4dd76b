"""Merging exposures in one pass, against a template that is made from a few of them."""

import functools
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nlrd_jax._estimate.frames.alignment import Exposure, as_reference, exposure_of
from nlrd_jax._estimate.frames.coaddition import Coadded, MatchedSum, Mean
from nlrd_jax._estimate.frames.consensus import Consensus, Sharpness, typical_variance
from nlrd_jax._estimate.matching import luminance
from nlrd_jax._estimate.pair_kernel import refitted
from nlrd_jax._estimate.registration import Transform
from nlrd_jax._numerics.arrays import along_bands
from nlrd_jax._numerics.shapes import BandFlags, Bands, PerBand, Plane, Psf, Shape
from nlrd_jax._numerics.threads import in_order, side_by_side
from nlrd_jax.physics._borders import cropped

# The frames that are held in memory, and the rounds in which their weights and outliers are found.
_SAMPLE, _ROUNDS = 7, 2
# The further rounds for kernels that were found.
_REFITS = 2
# The power of a frame's sharpness in its weight. A matched filter has 2, but the sum's own blur counts too.
_SELECTIVITY = 4
# Under another kernel, a frame may differ by this many times the detail nearby.
_OTHER_BLUR = 2.0
# Frames within this factor of the reference's brightness differ by drift, and not by their exposure.
_DRIFT = 1.3
OTHER_SCENE, BLANK, COPY = "shows another scene", "is blank", "repeats an earlier frame"


# Restores the luminance of a sum.
Sharpen = Callable[[Coadded], Plane]


class Record(NamedTuple):
    """What became of one frame.

    Attributes:
        dropped: Why it was left out, if it was.
        weight: Its share of the result.
        gain: What it was multiplied by.
        noise: The standard deviation of its noise, after that.
        rejected: The share of its values that were left out.
        kernel: Its own, if it has one.
    """

    dropped: str | None = None
    transform: Transform | None = None
    weight: float = 0.0
    gain: float = 1.0
    noise: float = 0.0
    rejected: float = 0.0
    kernel: Psf | None = None


class _Verdict(NamedTuple):
    """The arguments of `Mean.add`."""

    exposure: Exposure
    weight: float
    variance: float
    is_outlier: BandFlags
    expected: Bands


class _Template:
    """The sum of a sample of exposures, with their outliers left out."""

    def __init__(self, sample: Sequence[Exposure], extent: Shape | None, sharpen: Sharpen | None) -> None:
        self.sample, self.extent = sample, extent
        self.sharpness: Sharpness | None = None
        self.sharp: Plane | None = None
        nothing = np.zeros_like(sample[0].values)
        # A deconvolution would spread a gross outlier over all the frames, so those go first.
        scene = np.nan_to_num(Consensus.of([x.values for x in sample], nothing).median)
        plain = Consensus.of(residuals := [_residual(x, scene) for x in sample], scene)
        gross = side_by_side(lambda x: plain.outliers(x, scene, mismatch=_OTHER_BLUR), residuals)
        self._sum(
            [_Verdict(x, 1 / x.variance, x.variance, y, nothing) for x, y in zip(sample, gross, strict=True)]
        )
        for number in range(_ROUNDS + _REFITS * bool(sharpen)):
            if sharpen and number >= _ROUNDS - 1:
                self.sharp = cropped(sharpen(self.sum.result()), nothing.shape[1:])
                self.sample = side_by_side(self.refitted, self.sample)
            self._sum(side_by_side(functools.partial(self.judged, is_in_sample=True), self.sample))

    def refitted(self, exposure: Exposure) -> Exposure:
        """A kernel that was found in one frame is measured better against what all of them show."""
        if self.sharp is None or exposure.kernel is None:
            return exposure
        observed = luminance(np.where(exposure.is_clipped, np.nan, exposure.values))
        return exposure._replace(kernel=refitted(exposure.kernel, observed.astype(float), self.sharp))

    def empty_sum(self) -> Mean:
        first = self.sample[0].values
        if self.extent is None:
            return Mean(first)
        # A sharp image has several times the gradient of a blurred one.
        return MatchedSum(first, self.extent, 4 * float(np.nanmean(np.diff(first) ** 2)) + 1e-12)

    def _expected(self, exposure: Exposure) -> Bands:
        return cropped(self.sum.expected(exposure.kernel), exposure.values.shape[1:])

    def _sum(self, verdicts: Sequence[_Verdict]) -> None:
        self.sum = self.empty_sum()
        for verdict in verdicts:
            self.sum.add(*verdict)
        scene = self._expected(self.sample[0])
        self.consensus = Consensus.of([_residual(x, self._expected(x)) for x in self.sample], scene)
        if self.extent is None:
            self.sharpness = Sharpness(scene + self.consensus.median, [x.values for x in self.sample])

    def judged(self, exposure: Exposure, is_in_sample: bool) -> _Verdict:
        """Its weight falls with its noise and its kernel's misfit, and rises with its sharpness."""
        whole = self.sum.expected(exposure.kernel)
        expected, sharper = cropped(whole, exposure.values.shape[1:]), 1.0
        if self.sharpness is not None:
            sharper = self.sharpness.of(exposure.values) / self.sharpness.usual
        residual, variance = _residual(exposure, expected), exposure.variance
        is_outlier = self.consensus.outliers(residual, expected, sharper)
        if left := typical_variance(luminance(np.where(is_outlier, np.nan, residual))[None]):
            # The template holds a share of the noise of its own frames, and adds its noise to any other.
            variance = left + self.sum.variance if is_in_sample else max(left - self.sum.variance, left / 2)
        if self.sharpness is not None:
            # A frame's own sharpness is no error.
            variance = min(variance, 2 * exposure.variance)
        return _Verdict(exposure, sharper**_SELECTIVITY / variance, variance, is_outlier, whole)


def _residual(exposure: Exposure, expected: Bands) -> Bands:
    """A clipped value contradicts only what is darker."""
    return np.where(exposure.is_clipped & (exposure.values < expected), np.nan, exposure.values - expected)


def _is_blank(frame: Bands) -> bool:
    return not any(np.fmax.reduce(band, None) > np.fmin.reduce(band, None) for band in frame)


def _spread(count: int, most: int) -> list[int]:
    return np.unique(np.linspace(0, count - 1, most).round().astype(int)).tolist()


def _sample(
    read: Callable[[int], Bands], blurs: Sequence[Psf | None], reference: int | None
) -> dict[int, Exposure]:
    """A few frames of one scene, the reference first. That is the first frame, unless most show another."""
    places = _spread(len(blurs), _SAMPLE)
    places = [reference, *places] if reference is not None else [0, 1, *places]
    distinct = {zlib.crc32((x := read(index)).tobytes()): (index, x) for index in reversed(places)}
    frames = {index: x for index, x in distinct.values() if not _is_blank(x)}
    if not frames or reference not in (None, *frames):
        raise ValueError("the reference frame is blank, or all are; give frames that show a scene")
    best: dict[int, Exposure] = {}
    for first in sorted(frames) if reference is None else [reference]:
        others = sorted(frames.keys() - {first})
        register = functools.partial(exposure_of, fixed=frames[first], fixed_kernel=blurs[first])
        found = zip(others, in_order(lambda i, run=register: run(frames[i], blurs[i]), others), strict=True)  # type: ignore[misc]
        sample = {first: as_reference(frames[first], blurs[first])} | {i: x for i, x in found if x}
        best = max(best, sample, key=len)
        if 2 * len(best) >= len(frames):
            break
    return best


def _at_mean_brightness(total: Coadded, levels: Sequence[tuple[PerBand, PerBand]]) -> Coadded:
    """The sum, as bright as the frames of the reference's exposure are on average."""
    gains, offsets = np.stack([x for x in levels if abs(np.log(x[0].mean())) < np.log(_DRIFT)], 1)
    scale, shift = (along_bands(x.mean(0), total.image) for x in (1 / gains, -offsets / gains))
    return total._replace(image=scale * total.image + shift, noise=scale * total.noise)


def merge(
    read: Callable[[int], Bands],
    blurs: Sequence[Psf | None],
    reference: int | None = None,
    advance: Callable[[], None] = lambda: None,
    sharpen: Sharpen | None = None,
) -> tuple[Coadded, int, list[Record]]:
    """The sum of some frames, the number of the reference, and each frame's record.

    Args:
        read: Gives a frame as float32, from about 0 to 1.
        blurs: Each frame's kernel, or None for all if they share one.
        sharpen: Given if the kernels are approximate, and are to be fitted again.
    """
    sample, is_named, levels = _sample(read, blurs, reference), reference is not None, []
    reference, extents = next(iter(sample)), [x.shape for x in blurs if x is not None]
    # A kernel that is fitted again may spread.
    extent = tuple((np.max(extents, 0) + 6 * bool(sharpen)).tolist()) if extents else None
    template = _Template(list(sample.values()), extent, sharpen)
    sample = dict(zip(sample, template.sample, strict=True))
    fixed = cropped(template.sum.expected(sample[reference].kernel), sample[reference].values.shape[1:])
    total, records, seen = template.empty_sum(), [], {zlib.crc32(read(i).tobytes()) for i in sample}

    def judged(item: tuple[int, Bands | str]) -> _Verdict | str:
        index, frame = item
        if isinstance(frame, str):
            return frame
        if index in sample:
            return template.judged(sample[index], True)
        exposure = exposure_of(frame, blurs[index], fixed, sample[reference].kernel)
        return OTHER_SCENE if exposure is None else template.judged(template.refitted(exposure), False)

    def checked(index: int) -> tuple[int, Bands | str]:
        if index in sample:
            return index, sample[index].values
        frame = read(index)
        is_new = (checksum := zlib.crc32(frame.tobytes())) not in seen
        seen.add(checksum)
        return index, BLANK if _is_blank(frame) else frame if is_new else COPY

    for verdict in in_order(judged, map(checked, range(len(blurs)))):
        if isinstance(verdict, str):
            records.append(Record(verdict))
        else:
            total.add(*verdict)
            own = verdict.exposure
            levels.append((own.gain, own.offset))
            measures = (
                verdict.weight,
                own.gain.mean(),
                verdict.variance**0.5,
                float(verdict.is_outlier.mean()),
            )
            records.append(Record(None, own.transform, *measures, own.kernel))
        advance()
    result = total.result() if is_named else _at_mean_brightness(total.result(), levels)
    return result, reference, [x._replace(weight=x.weight / total.weights.sum()) for x in records]
