"""What a sample of exposures agrees on, by which each exposure's outliers, noise and sharpness are judged."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nlrd_jax._estimate.matching import binned, luminance
from nlrd_jax._estimate.noise.block_spectra import variance_line
from nlrd_jax._numerics.shapes import BandFlags, Bands, Plane

# The widths of the Gaussian filters under which outliers are sought: specks, and faint bodies or trails.
_WIDTHS = (0.0, 2.5)
# In standard deviations: what is an outlier, and what still belongs to one that it touches.
_OUTLIER, _FRINGE = 5.5, 2.5
# Aliasing and small errors of registration reach this share of the detail nearby.
_MISMATCH = 0.4


def filtered(bands: Bands, width: float) -> Bands:
    """A Gaussian filter of each band, in which gaps count as 0."""
    return ndimage.gaussian_filter(np.nan_to_num(bands), width, truncate=3, axes=range(1, bands.ndim))


def _nearby(function: object, bands: np.ndarray, side: int) -> np.ndarray:
    return function(bands, side, axes=range(1, bands.ndim))  # type: ignore[operator,no-any-return]


def _block_side(bands: Bands) -> int:
    return min(12, max(min(bands.shape[-2:]) // 4, 1)) if bands.ndim > 2 else 1


def noise_of(residual: Bands, level: Bands) -> tuple[Bands, Bands]:
    """A residual's variance at each pixel, as a line in the level there, and that line's slope."""
    side = _block_side(residual)
    variance, gains = np.full_like(residual, np.inf), np.zeros((len(level),) + (1,) * (level.ndim - 1))
    for index, (own, light) in enumerate(zip(residual, level, strict=True)):
        energy, means = (binned(x, side).ravel().astype(float) for x in (own**2, light + 0 * own))
        if (is_noisy := energy > 0).any():
            lowest = means[is_noisy].min()
            dark, gains[index] = variance_line(energy[is_noisy], means[is_noisy] - lowest)
            variance[index] = dark + gains[index] * np.fmax(light - lowest, 0)
    return variance, gains


def typical_variance(residual: Bands) -> float | None:
    """The geometric mean of the variance in small blocks, which no bright star can decide."""
    energy = binned(residual**2, _block_side(residual)) if residual.ndim > 2 else np.nanmean(residual**2, 1)
    return float(np.exp(np.log(energy[energy > 0]).mean())) if np.any(energy > 0) else None


def _lower_median(values: np.ndarray) -> np.ndarray:
    """Along the first axis, without the gaps."""
    middle = np.maximum(np.isfinite(values).sum(0) - 1, 0) // 2
    return np.take_along_axis(np.sort(values, 0), middle[None], 0)[0]


def _median(residuals: np.ndarray, scene: Bands) -> Bands:
    """Of two middle values, that which makes the scene smoother."""
    low, high = _lower_median(residuals), -_lower_median(-residuals)
    rough = [filtered(((x := np.nan_to_num(scene + y)) - filtered(x, 2)) ** 2, 3) for y in (low, high)]
    return np.where(rough[0] < rough[1], low, high)


def _band_pass(bands: Bands) -> Plane:
    gray = luminance(bands)[None]
    is_whole = filtered(np.isfinite(gray).astype(np.float32), 2) > 0.999
    return np.where(is_whole, filtered(gray, 0.9) - filtered(gray, 2), np.nan)[0]


class Sharpness:
    """Compares the energy at middle frequencies, less that of the noise, where the scene has detail."""

    def __init__(self, scene: Bands, sample: Sequence[Bands]) -> None:
        detail = _band_pass(scene)
        energy = filtered(detail[None] ** 2, 3)[0] + 0 * detail
        low, high = np.nanquantile(energy, [0.4, 0.8]) if np.isfinite(energy).any() else (0, 0)
        self.parts = energy > high, energy < low
        # What exceeds this is in one frame only.
        self.limit = 40 * np.fmax(ndimage.maximum_filter(np.nan_to_num(energy), 3), high)
        busy, quiet = np.transpose(list(map(self._energies, sample)))
        self.best, self.noise = max(np.max(busy - quiet), 0), np.median(quiet) + 1e-30
        self.usual = float(np.median(list(map(self.of, sample))))

    def _energies(self, bands: Bands) -> list[float]:
        energy = _band_pass(bands) ** 2
        parts = (energy[part & (energy < self.limit)] for part in self.parts)
        return [float(part.mean()) if part.size else 0.0 for part in parts]

    def of(self, bands: Bands) -> float:
        """The contrast of a frame's detail, as a share of the sharpest one's. In much noise it is near 1."""
        busy, quiet = self._energies(bands)
        return float(np.sqrt((max(busy - quiet, 0) + self.noise) / (self.best + self.noise)))


class Consensus(NamedTuple):
    """The median of some exposures' residuals, and their scatter about it under each filter."""

    median: Bands
    scatter: list[Bands]

    @classmethod
    def of(cls, residuals: Sequence[Bands], scene: Bands) -> "Consensus":
        median, scatter = _median(np.stack(residuals), scene), []
        for width in _WIDTHS:
            sizes = np.stack([abs(filtered(x - median, width)) + 0 * x for x in residuals])
            scatter.append(1.48 * _nearby(ndimage.uniform_filter, np.nan_to_num(_lower_median(sizes)), 3))
        return cls(median, scatter)

    def outliers(
        self, residual: Bands, expected: Bands, sharper: float = 1.0, mismatch: float = _MISMATCH
    ) -> BandFlags:
        """Where a frame shows what the others do not.

        Args:
            sharper: Its `Sharpness` over the usual one. The sharper of the two is blurred to match.
            mismatch: The share of the detail nearby by which it may differ.
        """
        scene, blur = expected + self.median, np.sqrt(2 * abs(np.log(sharper)))
        frame, found = expected + residual, np.zeros(residual.shape, bool)
        frame, scene, seen = frame + 0 * scene, scene + 0 * frame, 1 + 0 * (frame + scene)
        for width, scatter in zip(_WIDTHS, self.scatter, strict=True):
            widths = np.hypot(width, [blur * (sharper > 1), blur * (sharper < 1), 0]) + [0, 0, 2]
            own, smooth, smoother = (
                filtered(x, w) / (filtered(seen, w) * seen) if np.isnan(seen).any() else filtered(x, w)
                for x, w in zip((frame, scene, scene), widths, strict=True)
            )
            own -= smooth
            variance, gain = noise_of(own + filtered(self.median, width), smooth)
            detail = _nearby(ndimage.maximum_filter, np.nan_to_num(abs(smooth - smoother)), 5)
            # A few photons in the dark are many standard deviations.
            excess = abs(own) - mismatch * detail - 3 * gain
            size = excess / np.maximum(np.sqrt(variance * np.pi / 2), scatter)
            if (cores := size > _OUTLIER).any():
                touching = ndimage.generate_binary_structure(size.ndim, 1)
                found |= ndimage.binary_propagation(cores, touching, size > _FRINGE)
        return _nearby(ndimage.maximum_filter, found, 3)
