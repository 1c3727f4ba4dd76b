"""The map from a scene's own units to the gray planes, on the 0-255 scale, that models work on."""

import dataclasses
from typing import Any

import numpy as np

from nlrd_jax.restoration.noise import least_noise, noise_of_blocks
from nlrd_jax.restoration.survey import Survey

FULL_SCALE = 255.0


def along_bands(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """One value for each band, shaped to broadcast over `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


@dataclasses.dataclass(frozen=True)
class Calibration:
    """What is found once for a whole scene. Arrays have one entry for each band.

    Attributes:
        low: The least value, which also fills tiles that hold no data.
        offset: The value that maps to 0.
        scale: Gray levels for each unit. The bands are scaled to have equal noise.
        span: The gray levels from a band's least value to its greatest.
        saturation: The value at which a band clips, or infinity.
        empty: Whether a band has no observed pixel.
        rotation: The orthogonal matrix from bands to decorrelated planes.
        band_noise: The noise in each scaled band.
        plane_noise: The noise in each plane.
        peak: The paper's `M`.
        flat: Whether every band is constant.
        steps: The step count of each plane that stands in for a stopping rule in a tiled scene.
    """

    low: np.ndarray
    offset: np.ndarray
    scale: np.ndarray
    span: np.ndarray
    saturation: np.ndarray
    empty: np.ndarray
    rotation: np.ndarray
    band_noise: float
    plane_noise: np.ndarray
    peak: float
    flat: bool = False
    steps: tuple[int, ...] | None = None

    def to_gray(self, bands: np.ndarray) -> np.ndarray:
        gray = (bands - along_bands(self.offset, bands)) * along_bands(self.scale, bands)
        gray[self.empty] = 0
        return gray

    def from_gray(self, gray: np.ndarray) -> np.ndarray:
        return gray / along_bands(self.scale, gray) + along_bands(self.offset, gray)

    def _lift(self, like: np.ndarray) -> np.ndarray:
        """What keeps each plane positive, for the models that read its gray level."""
        return along_bands(-self.peak * np.minimum(self.rotation, 0).sum(1), like)

    def to_planes(self, gray: np.ndarray) -> np.ndarray:
        if len(gray) == 1:
            return gray
        return (np.tensordot(self.rotation, gray, 1) + self._lift(gray)) / np.sqrt(len(gray))

    def from_planes(self, planes: np.ndarray) -> np.ndarray:
        if len(planes) == 1:
            return planes
        return np.tensordot(self.rotation.T, planes * np.sqrt(len(planes)) - self._lift(planes), 1)


def _saturation(counts: dict[float, int], data_range: float | None) -> float:
    """A band clips if it ends at full scale, or if pixels pile up at its greatest value."""
    if len(counts) < 2:
        return np.inf
    below, highest = sorted(counts)
    return highest if highest == data_range or counts[highest] > 2 * counts[below] else np.inf


def _principal_axes(samples: list[np.ndarray]) -> np.ndarray:
    """Directions in which the bands' detail is uncorrelated: brightness first, then colour."""
    bands = len(samples[0])
    covariance = np.zeros((bands, bands))
    for sample in samples if bands > 1 else ():
        for axis in range(1, sample.ndim):
            coarse = sample[:, *[slice(None, None, 3)] * (sample.ndim - 1)]
            detail = np.diff(coarse, axis=axis).reshape(bands, -1)
            detail = detail[:, np.isfinite(detail).all(0)]
            covariance += detail @ detail.T
    axes = np.linalg.eigh(covariance)[1].T[::-1]
    return axes * np.sign(np.take_along_axis(axes, np.abs(axes).argmax(1)[:, None], 1))


def calibrate(found: Survey, noise: Any, data_range: float | None) -> Calibration:
    """Choose units, noise levels and planes. Without `data_range`, a change of units changes nothing."""
    empty = ~np.isfinite(found.low)
    low, high = np.where(empty, 0, found.low), np.where(empty, 0, found.high)
    span = np.where(high > low, high - low, 1)
    saturation = np.array([_saturation(counts, data_range) for counts in found.top])
    if np.all(high == low):
        return Calibration(
            low, low, span, span, saturation, empty, np.eye(len(low)), 1.0, span, 1.0, flat=True
        )

    # Each band runs from 0 to 1 here, so that squares neither overflow nor vanish.
    raw = [np.where(s < along_bands(saturation, s), s, np.nan) for _, s in found.samples]
    unit = [(s - along_bands(low, s)) / along_bands(span, s) for s in raw]
    by_band = [[s[band] for s in unit] for band in range(len(low))]
    if noise is None:
        sigma = np.array([noise_of_blocks(blocks, cautious=True) for blocks in by_band])
    else:
        sigma = np.maximum(noise / span, [least_noise(blocks) for blocks in by_band])
    sigma = np.where(sigma > 0, sigma, 1e-3) * span

    varied = high > low
    if data_range is None:
        offset, band_noise = low, FULL_SCALE * np.min((sigma / span)[varied])
    else:
        offset, band_noise = np.zeros_like(low), FULL_SCALE * np.min(sigma[varied]) / data_range
    scale = band_noise / sigma
    scale[~varied] = np.minimum(scale, scale[varied].max())[~varied]
    peak = float(np.max(np.maximum(np.abs(high - offset), np.abs(low - offset)) * scale))
    plane_noise = np.full(len(low), band_noise / np.sqrt(len(low)))
    result = Calibration(
        low, offset, scale, span * scale, saturation, empty, np.eye(len(low)), band_noise, plane_noise, peak
    )
    if len(low) == 1:
        return result

    gray = [result.to_gray(s) for s in raw]
    result = dataclasses.replace(result, rotation=_principal_axes(gray))
    if noise is None:
        # Noise that the bands share, as in a demosaiced or JPEG photograph, adds up in the first plane.
        shared = noise_of_blocks([result.to_planes(s)[0] for s in gray])
        result = dataclasses.replace(result, plane_noise=np.maximum(plane_noise, shared))
    return result
