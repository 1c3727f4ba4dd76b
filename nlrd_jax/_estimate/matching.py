"""Matching a second image of a scene to an observation: `observed ≈ gain · K second(transform(x)) + offset`.

The second image is a ground truth or another exposure. Arrays are `(bands, *space)`, with NaN in the gaps.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nlrd_jax._estimate.registration import SIGNIFICANT, Transform, register, resampled, smoothed
from nlrd_jax._numerics.arrays import along_bands
from nlrd_jax._numerics.shapes import Bands, PerBand, Plane, Shape

# Brightness is compared after a Gaussian filter of this width, which hides noise and an error of the blur.
_WIDTH = 2.5
# That filter leaves less than this share of any usual noise, and more of a difference between scenes.
_NOISE_LEFT = 0.5
# As shares of the contrast: a difference too slight to correct, and one too great to be overlooked.
_SLIGHT, _GROSS = 0.02, 0.1
# A large image is binned, down to no fewer pixels than this.
_PIXELS = 512**2


class Match(NamedTuple):
    """How a second image relates to an observation.

    Attributes:
        transform: From the observation's pixels to those of the second image.
        gain: For each band, what the second image is multiplied by.
        offset: What is then added.
        fills: For the observation and the second image, the values that stand for no data.
        is_same_scene: Whether the two have detail in common.
        misfit: The difference that remains, as a share of the contrast. It is 0 if that may be noise.
    """

    transform: Transform
    gain: PerBand
    offset: PerBand
    fills: tuple[tuple[float, ...], tuple[float, ...]] = ((), ())
    is_same_scene: bool = True
    misfit: float = 0.0

    @classmethod
    def identity(cls, bands: int, ndim: int) -> "Match":
        return cls(Transform.identity(ndim), np.ones(bands), np.zeros(bands))

    def levelled(self, second: Bands) -> Bands:
        """The second image in the observation's units."""
        return second * along_bands(self.gain, second) + along_bands(self.offset, second)

    def corrections(self, shape: Shape) -> list[str]:
        """In words, each way in which the second image differs."""
        found = [] if self.transform.is_identity else [f"is {self.transform.describe(shape)}"]
        if (self.gain != 1).any() or self.offset.any():
            gain, offset = (", ".join(f"{x:.4g}" for x in values) for values in (self.gain, self.offset))
            found.append(f"has other units or another exposure (gain {gain}; offset {offset})")
        if fills := sorted({*self.fills[0], *self.fills[1]}):
            found.append(
                f"differs where a fill value of {', '.join(f'{x:g}' for x in fills)} hides the scene"
            )
        return found


def luminance(bands: Bands) -> Plane:
    """The mean of the bands that have any value."""
    return np.mean([band for band in bands if np.isfinite(band).any()] or bands, 0)


def aligned(second: Bands, transform: Transform, order: int = 3) -> Bands:
    """The whole of the second image on the observation's grid."""
    if transform.is_identity:
        return second
    whole = tuple(slice(0, n) for n in second.shape[1:])
    return np.stack([resampled(band, transform, whole, order=order) for band in second])


def _rms(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return math.sqrt(np.mean(known**2)) if known.size else 0.0


def _levels(observed: Plane, second: Plane, is_noisy: bool) -> tuple[float, float]:
    """The gain and the offset by least squares, or 1 and 0 if that makes no real difference."""
    seen = np.isfinite(observed + second)
    images = [smoothed(np.where(seen, image, np.nan), _WIDTH) for image in (observed, second)]
    y, x, curvature = (image[seen] for image in (*images, images[1] - smoothed(images[1], _WIDTH)))
    if not (x.size and np.ptp(x) and np.ptp(y)):
        return 1.0, 0.0
    # Noise in `x` flattens a regression, whereas equal noise on both sides cancels in a ratio of spreads.
    # The second column absorbs an error in the width of the blur.
    columns = np.c_[x - x.mean(), curvature - curvature.mean()]
    gain = float(y.std() / x.std() if is_noisy else np.linalg.lstsq(columns, y - y.mean())[0][0])
    offset = float(y.mean() - gain * x.mean())
    change, left = _rms(gain * x + offset - x), _rms(gain * x + offset - y)
    independent = x.size / (4 * np.pi * _WIDTH**2) ** (observed.ndim / 2)
    # Impulses and clipped noise bias the fit by a small share of their size.
    least = np.clip(_rms(gain * second + offset - observed) / 4, _SLIGHT * y.std(), _GROSS * y.std())
    is_real = gain > 0 and change > least and change**2 * independent > SIGNIFICANT * left**2
    return (gain, offset) if is_real else (1.0, 0.0)


def _with_levels(found: Match, observed: Bands, second: Bands, is_noisy: bool) -> Match:
    # Where the observation clips, it says nothing of the gain.
    top = along_bands(np.fmax.reduce(observed.reshape(len(observed), -1), 1), observed)
    pairs = zip(np.where(observed < top, observed, np.nan), second, strict=True)
    gain, offset = np.transpose([_levels(*pair, is_noisy) for pair in pairs])
    return found._replace(gain=gain, offset=offset)


def flat_areas(bands: Bands) -> dict[float, np.ndarray]:
    """Where all bands are constant at 0 or at an end of their range, by that value. It may be a fill."""
    ends = {0.0, *(float(extreme.reduce(bands, None)) for extreme in (np.fmin, np.fmax))}
    areas = {value: ndimage.minimum_filter((bands == value).all(0), 5) for value in sorted(ends)}
    return {value: ndimage.maximum_filter(area, 5) for value, area in areas.items() if area.any()}


def _outside(flats: list[dict[float, np.ndarray]], shape: Shape) -> np.ndarray:
    """The pixels away from flat areas; or all, in a drawing or a count of photons that is mostly flat."""
    inside = np.any([np.zeros(shape, bool), *(area for own in flats for area in own.values())], 0)
    outside = ~ndimage.maximum_filter(inside, 5)
    return outside | (outside.mean() < 0.4)


def _fills(
    found: Match, observed: Bands, second: Bands, flats: list[dict[float, np.ndarray]], is_noisy: bool
) -> Match:
    """A flat area is a fill if the other image shows something else there."""
    elsewhere = _outside(flats, observed.shape[1:])
    found = _with_levels(found, np.where(elsewhere, observed, np.nan), second, is_noisy)
    expected = np.minimum(found.levelled(second), np.nanmax(observed))
    difference = smoothed(luminance(observed - expected), _WIDTH)
    limit = max(
        _rms(observed - expected), 3 * _rms(difference[elsewhere]), _GROSS * float(np.nanstd(observed))
    )
    first, other = (tuple(x for x, area in own.items() if _rms(difference[area]) > limit) for own in flats)
    return found._replace(fills=(first, other))


def _matched(observed: Bands, second: Bands, sharp: Bands, is_noisy: bool, binning: int) -> Match:
    own_flats = flat_areas(observed)
    varied = _outside([own_flats, flat_areas(sharp)], observed.shape[1:])
    transform, is_same_scene = register(
        np.where(varied, luminance(observed), np.nan), luminance(second), binning
    )
    found = Match.identity(len(observed), observed.ndim - 1)._replace(is_same_scene=is_same_scene)
    if not np.isfinite(observed + second).any():
        return found
    if is_same_scene:
        found, second = found._replace(transform=transform), aligned(second, transform)
        flats = [own_flats, flat_areas(aligned(sharp, transform, order=0))]
        if any(flats):
            found = _fills(found, observed, second, flats, is_noisy)
        for areas, values in zip(flats, found.fills, strict=True):
            for value in values:
                observed = np.where(ndimage.maximum_filter(areas[value], 7), np.nan, observed)
        found = _with_levels(found, observed, second, is_noisy)
    difference = observed - np.minimum(found.levelled(second), np.fmax.reduce(observed, None))
    coarse = _rms(np.stack([smoothed(band, _WIDTH) for band in difference]))
    share = coarse / (_rms(observed - np.nanmean(observed)) or math.inf) if coarse else 0.0
    is_gross = coarse > _NOISE_LEFT * _rms(difference) and share > _GROSS
    return found._replace(misfit=share * is_gross)


def binned(bands: np.ndarray, side: int) -> np.ndarray:
    """The means of square blocks of the last two axes."""
    if side == 1:
        return bands
    *lead, rows, columns = bands.shape
    blocks = bands[..., : rows - rows % side, : columns - columns % side]
    blocks = blocks.reshape(*lead, rows // side, side, columns // side, side)
    counts = np.isfinite(blocks).sum((-3, -1))
    return np.nansum(blocks, (-3, -1)) / np.where(counts, counts, np.nan)


def match(observed: Bands, second: Bands, sharp: Bands | None = None) -> Match:
    """Register the second image to the observation, and then fit its gain and offset.

    What makes no measurable difference is left exactly as it is.

    Args:
        second: Another exposure, or the ground truth under the observation's blur.
        sharp: That ground truth before the blur, at the observation's pixels.
    """
    ndim, area = observed.ndim - 1, math.prod(observed.shape[-2:])
    side = max(min(math.isqrt(area // _PIXELS), min(observed.shape[-2:]) // 256), 1)
    images = [binned(x, side) for x in (observed, second, second if sharp is None else sharp)]
    found = _matched(images[0], images[1], images[2], sharp is None, side)
    factors = np.where(np.arange(ndim) < ndim - 2, 1, side)
    matrix, offset = found.transform.scaled(factors)
    return found._replace(transform=Transform(matrix, offset + (np.eye(ndim) - matrix) @ (factors - 1) / 2))


def contrast_ratios(observed: Plane, expected: Plane) -> tuple[np.ndarray, np.ndarray]:
    """At three scales, the slope of the observation's detail against the expected, and its standard error."""
    seen = np.isfinite(observed + expected)
    y, x = (np.where(seen, image, np.nan) for image in (observed, expected))
    slopes, errors = [], []
    for width in (0.7, 1.2, 2.4):
        coarser = smoothed(y, width), smoothed(x, width)
        a, b = (y - coarser[0])[seen], (x - coarser[1])[seen]
        y, x, energy = *coarser, b @ b + 1e-300
        slopes.append(a @ b / energy)
        spread = _rms(a - slopes[-1] * b) if b.any() else math.inf
        errors.append(spread * math.sqrt((2 * width) ** observed.ndim / energy))
    return np.array(slopes), np.array(errors)
