"""Clipped lamps, under a kernel that does not explain them.

Light that is many times full scale turns the kernel's small errors into rings, so it is not deblurred.
Its shape is the true one, widened by the kernel, and an erosion narrows it again.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nlrd_jax._numerics.arrays import along_bands
from nlrd_jax._numerics.shapes import Bands, Flags, PerBand, Plane, Psf

_TAPS, _RANK = 32, 7
_RIM = 4  # pixels
# Above this share of full scale a camera compresses light, so that no kernel fits.
_SHOULDER = 0.72
# The kernel's error near a lamp, as a share of the contrast there.
_ERROR = 0.4
# A share of the slope that the blur leaves of an edge from black to white. A tone curve flattens a lamp's.
_STEEP = 0.75


class Glare(NamedTuple):
    """What to leave unobserved, the noise to add around it, and what replaces a share of the result."""

    hidden: Flags
    error: Plane
    share: Plane
    eroded: Bands


def _taps(kernel: Psf) -> np.ndarray:
    """Offsets from the kernel's centre, each of which stands for as much of its light."""
    light = np.cumsum(kernel.clip(0))
    places = np.searchsorted(light, (np.arange(_TAPS) + 0.5) * light[-1] / _TAPS)
    return np.transpose(np.unravel_index(places, kernel.shape)) - np.array(kernel.shape) // 2


def _blurred(x: np.ndarray, sigma: float) -> Plane:
    return ndimage.gaussian_filter(x.astype(np.float32), sigma, mode="wrap", truncate=2.5)


def _contrast(brightness: Plane, seen: Flags) -> Plane:
    def mean(x: Plane, sigma: float) -> Plane:
        return _blurred(np.where(seen, x, 0), sigma) / (_blurred(seen, sigma) + 1e-3)

    return np.sqrt(mean((brightness - mean(brightness, 4)) ** 2, 14))


def without_lamps(sample: Bands, saturation: PerBand) -> Bands:
    """Their sharp rims would pass for noise."""
    clipped = np.any(sample >= along_bands(saturation, sample), 0)
    return np.where(ndimage.maximum_filter(clipped, 2 * _RIM + 1), np.nan, sample)


def may_be_lamps(clipped: Flags, kernel: Psf) -> Flags:
    """The clipped shapes that are wide enough to have been blurred, as a caption is not, and their rims."""
    if not clipped.any():
        return clipped
    taps = _taps(kernel)
    is_centre = np.mean([np.roll(clipped, -tap, (0, 1)) for tap in taps], 0, np.float32) > 0.75
    covered = np.any([np.roll(is_centre, tap, (0, 1)) for tap in taps], 0)
    return ndimage.maximum_filter(covered, 4 * _RIM + 1, mode="wrap")


def blown_lamps(level: Plane, clipped: Flags, kernel: Psf) -> Flags:
    """The clipped pixels beside an edge that is too steep for anything within full scale."""
    slopes = (np.abs(np.roll(level, -1, axis) - level) / kernel.sum(1 - axis).max() for axis in (0, 1))
    return clipped & ndimage.maximum_filter(np.fmax(*slopes) > _STEEP, 5, mode="wrap")


def find_glare(gray: Bands, clipped: np.ndarray, kernel: Psf, low: PerBand, span: PerBand) -> Glare | None:
    """The glare of lamps that surely outshine full scale, if any do. `low` and `span` are in gray levels."""
    known, any_clipped = np.isfinite(gray).all(0), np.asarray(clipped.any(0))
    level = np.mean((gray - along_bands(low, gray)) / along_bands(span, gray), 0)
    blown = blown_lamps(level, any_clipped, kernel)
    if not blown.any():
        return None
    level, reach = np.nan_to_num(level), min(max(kernel.shape), 24)
    lit, bright = (
        ndimage.uniform_filter(x.astype(np.float32), 97, mode="wrap")
        for x in (any_clipped, level > _SHOULDER)
    )
    # Among bright things that do not clip, a glint is no lamp, and only itself is left out.
    near = ndimage.maximum_filter(blown & (lit > 0.3 * bright), 4 * reach + 1, mode="wrap")
    near |= ndimage.maximum_filter(blown, 3, mode="wrap")
    is_lamp = (
        (level > _SHOULDER)
        | (clipped.mean(0) > 0.5)
        | (any_clipped & (ndimage.white_tophat(level, 9, mode="wrap") > 0.2))
    )
    hidden = known & ndimage.maximum_filter(near & is_lamp, 2 * _RIM - 1, mode="wrap")

    taps = _taps(kernel)
    lost = np.mean([np.roll(hidden, -tap, (0, 1)) for tap in taps], 0, np.float32)
    share = known * np.maximum(((lost - 0.05) / 0.35).clip(0, 1), _blurred(hidden, 1.5))
    eroded, (rows, columns) = np.zeros(gray.shape, np.float32), np.nonzero(share)
    for band, own in zip(gray.astype(np.float32), eroded, strict=True):
        values = np.array([band[(rows + i) % len(band), (columns + j) % band.shape[1]] for i, j in taps])
        values = np.where(np.isnan(values), band[rows, columns], values)
        own[rows, columns] = np.partition(values, _RANK, 0)[_RANK]
    error = _ERROR * _blurred(near, reach / 2) * _contrast(gray.mean(0), known & ~hidden)
    return Glare(hidden, error, share, eroded)
