"""The levels that belong to one frame, and how a capture adapts to them. For NumPy's arrays and JAX's."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nlrd_jax._capture.record import Capture, Levels
from nlrd_jax._numerics.arrays import binned, namespace, quantiles, subsampled
from nlrd_jax._numerics.pytrees import unchecked_copy
from nlrd_jax._numerics.shapes import AnyArray, AnyBands, AnyPerBand, Number, Shape
from nlrd_jax.physics._noise import Noise, rescaled

# A frame's brightest points may lie this many times as far above its least value as the range reaches.
_HEADROOM = 16
# The side of a thumbnail, and the correlation of two that show the same view.
_THUMBNAIL, _SAME_VIEW = 16, 0.95
# The share of the noise by which rounding may move a value from the clipping level.
_ROUNDING = 1e-2


class FrameLevels(NamedTuple):
    """Statistics of each band of a frame, in linear intensity, without its outliers. NaN if it is empty.

    Attributes:
        low: The least value.
        high: The greatest.
        background: The first decile of its block means.
        bright: The last.
        thumbnail: The stored luminance at `thumbnail_places`, if it is needed.
    """

    low: AnyPerBand
    high: AnyPerBand
    background: AnyPerBand
    bright: AnyPerBand
    thumbnail: AnyArray | None = None


def thumbnail_places(shape: Shape) -> list[np.ndarray]:
    """The rows and the columns that make up a thumbnail."""
    return [(2 * np.arange(_THUMBNAIL) + 1) * n // (2 * _THUMBNAIL) for n in shape]


def block_means(bands: AnyBands) -> AnyArray:
    """`(bands, blocks)`: the means of blocks of 4 × 4 pixels. NaN is unobserved."""
    xp, space = namespace(bands), bands.shape[1:]
    sides = [min(n, 4 if axis >= len(space) - 2 else 1) for axis, n in enumerate(space)]
    whole = bands[:, *(slice(n - n % side) for n, side in zip(space, sides, strict=True))]
    seen = whole == whole
    total, share = (binned(x, sides) for x in (xp.where(seen, whole, 0), seen.astype(bands.dtype)))
    return (total / xp.where(share > 0, share, xp.nan)).reshape(len(bands), -1)


def background_levels(means: AnyArray) -> Sequence[AnyPerBand]:
    """The `background` and `bright` of `FrameLevels`."""
    return quantiles(subsampled(means), (0.1, 0.9))


def dark_level(background: Number, bright: Number, noise: Noise, floor: Number, ndim: int) -> Number:
    """The level from which the models for point sources count intensity.

    In a plane it is the sky. A stack's background is mostly haze, so darkness lies below that: where the
    photon noise would vanish.
    """
    if ndim < 3:
        return background
    xp = namespace(background, noise)
    no_photons = xp.where(
        noise.gain > 0, noise.offset - noise.read**2 / xp.where(noise.gain > 0, noise.gain, 1), -xp.inf
    )
    return xp.minimum(xp.maximum(xp.maximum(no_photons, floor), 3 * background - 2 * bright), background)


def clipping_level(capture: Capture) -> AnyPerBand:
    """The intensity from which a value counts as clipped."""
    return capture.saturation - _ROUNDING * capture.levels.unit


def _is_same_view(first: AnyArray, second: AnyArray) -> AnyArray:
    xp = namespace(first, second)
    seen = xp.isfinite(first) & xp.isfinite(second)
    a, b = (
        xp.where(seen, x - xp.where(seen, x, 0).sum() / xp.maximum(seen.sum(), 1), 0) for x in (first, second)
    )
    return (a * b).sum() >= _SAME_VIEW * xp.linalg.norm(a) * xp.linalg.norm(b)


def adapted(capture: Capture, frame: FrameLevels) -> Capture:
    """The capture of the same instrument, for a frame with these levels.

    The background is the frame's. The range moves only as far as it must to hold the frame's ordinary values
    and to be half used, since a series that followed each frame's extremes would flicker. A clipping level or
    an inferred floor that the frame goes beyond is dropped, and so is a focus map of another view.
    """
    xp, old = namespace(capture, frame), capture.levels
    least, most, background, bright = (
        xp.where(xp.isnan(own), known, own)
        for own, known in zip(frame[:4], (old.low, old.high, old.background, old.high), strict=True)
    )
    span = most - least
    low = xp.clip(old.low, least - span / 4, xp.maximum(background, least))
    high = xp.clip(old.high, xp.maximum(bright, least + span / _HEADROOM), most + span)
    stretch = (high - low) / xp.where(old.high > old.low, old.high - old.low, xp.inf)
    typical, ordinary = (low + stretch * (x - old.low) for x in (old.typical, old.ordinary))
    floor = xp.where((least < capture.floor) & xp.isinf(capture.proven_floor), -xp.inf, capture.floor)
    dark = [
        # No part of the frame may lie further under darkness than noise would take it.
        xp.minimum(
            dark_level(background[band], bright[band], noise, floor[band], len(capture.operator.extent)),
            least[band] + 5 * _noise_at(noise, background[band], old.unit[band]),
        )
        for band, noise in enumerate(capture.noise)
    ]
    # A level under the greatest value of the capture's own frame was stated by the user, and stands.
    is_exceeded = (most > capture.saturation + _ROUNDING * old.unit) & (capture.saturation >= old.high)
    operator = capture.operator
    if capture.thumbnail is not None and frame.thumbnail is not None:
        is_same = _is_same_view(capture.thumbnail, frame.thumbnail)
        operator = unchecked_copy(operator, kept=xp.where(is_same, operator.arguments["kept"], 1))
    return dataclasses.replace(
        capture,
        levels=Levels(low, typical, ordinary, high, old.unit, background, xp.stack(dark)),
        planes=capture.planes._replace(contrast=capture.planes.contrast * stretch.mean()),
        floor=floor,
        saturation=xp.where(is_exceeded, xp.inf, capture.saturation),
        operator=operator,
    )


def _noise_at(noise: Noise, level: Number, unit: Number) -> Number:
    """The standard deviation at a level, computed in this `unit` so that no square overflows."""
    return unit * rescaled(noise, 0, 1 / unit).variance(level / unit) ** 0.5
