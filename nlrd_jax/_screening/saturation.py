"""Clipped pixels, which show only that the light was at least so bright.

Where clipping is mild, the solver takes it as a lower bound. A star or a lamp may be hundreds of times
brighter than the clipping level, which no smooth image explains; there the clipped pixels and their
halo are left unobserved, and the clipped shape is put back afterwards.
"""

import math

import numpy as np
from scipy import ndimage

# A broad area up to this many times the span is restored well from its lower bound.
_MILD = 1.7


def _grown(region: np.ndarray, radius: int) -> np.ndarray:
    return ndimage.maximum_filter(region, 2 * radius + 1, mode="wrap")


def _halo_radius(kernel: np.ndarray) -> int:
    """How far the light of a bright point spreads beyond where it clips: about two of the kernel's widths."""
    places = np.indices(kernel.shape).reshape(kernel.ndim, -1)
    spread = np.atleast_2d(np.cov(places, aweights=np.abs(kernel).ravel(), ddof=0))
    return min(max(math.ceil(2 * math.sqrt(max(np.linalg.eigvalsh(spread)[0], 0))) + 1, 3), 12)


def _steep(band: np.ndarray, kernel: np.ndarray, span: float, noise: float) -> np.ndarray:
    """Where the image changes faster than a blur of anything within `span` could."""
    steep, padded = np.zeros(band.shape, bool), np.pad(kernel, 1)
    for axis in range(band.ndim):
        steepest = span * np.abs(np.diff(padded, axis=axis)).sum() / 2 + 4 * noise
        steep |= np.abs(np.roll(band, -1, axis) - band) > steepest
    return steep


def blown_out(
    band: np.ndarray, clipped: np.ndarray, kernel: np.ndarray, span: float, noise: float
) -> np.ndarray:
    """The surroundings of clipped pixels that must be far brighter than they show."""
    seeds = clipped & _grown(_steep(band, kernel, span, noise), 2)
    if not seeds.any():
        return seeds
    # Ink on white paper is steep too, being darker than anything in the blurred image. Fill such valleys.
    gaps, window = np.isnan(band), [2 * k + 1 for k in kernel.shape]
    closed = ndimage.grey_closing(np.where(gaps, np.nanmax(band), band), window, mode="wrap")
    points = ndimage.white_tophat(closed, window, mode="wrap")
    closed[gaps] = points[gaps] = np.nan
    seeds &= _grown(_steep(closed, kernel, _MILD * span, noise) | _steep(points, kernel, span, noise), 2)
    return _grown(clipped & _grown(seeds, max(kernel.shape) // 2), _halo_radius(kernel))
