"""The map from a scene's own units to the gray planes, on the 0-255 scale, that models work on."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from nlrd_jax._numerics.shapes import Bands, PerBand

FULL_SCALE = 255.0


def along_bands(values: PerBand, like: Any) -> Bands:
    """One value for each band, shaped to broadcast over `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


@dataclasses.dataclass(frozen=True)
class Units:
    """Bands are shifted and scaled to gray levels, and then rotated to planes.

    Attributes:
        offset: The value that maps to 0.
        scale: Gray levels for each unit. The bands are scaled to have equal noise.
        rotation: The orthogonal matrix from bands to decorrelated planes.
        peak: The paper's `M`.
        zero: The value under which no light can be, or minus infinity.
    """

    offset: PerBand
    scale: PerBand
    rotation: Float[np.ndarray, "bands bands"]
    peak: float
    zero: PerBand

    def to_gray(self, bands: Bands) -> Bands:
        return (bands - along_bands(self.offset, bands)) * along_bands(self.scale, bands)

    def from_gray(self, gray: Bands) -> Bands:
        bands = gray / along_bands(self.scale, gray)
        bands += along_bands(self.offset, gray)
        return np.maximum(bands, along_bands(self.zero, gray), out=bands)

    @property
    def gray_zero(self) -> PerBand:
        return (self.zero - self.offset) * self.scale

    @property
    def _lift(self) -> PerBand:
        """What keeps each plane positive, for the models that read its gray level."""
        return -self.peak * np.minimum(self.rotation, 0).sum(1)

    def to_planes(self, gray: Bands) -> Bands:
        if len(gray) == 1:
            return gray
        mixed = np.einsum("pb,b...->p...", self.rotation, gray)
        return (mixed + along_bands(self._lift, gray)) / math.sqrt(len(gray))

    @property
    def unmixing(self) -> Float[np.ndarray, "bands bands+1"]:
        """The affine inverse of `to_planes`, with its constant in the last column."""
        return np.column_stack([self.rotation.T * math.sqrt(len(self.scale)), -self.rotation.T @ self._lift])


def principal_axes(samples: list[Bands]) -> tuple[Float[np.ndarray, "bands bands"], PerBand]:
    """Directions in which the bands' detail is uncorrelated, brightness first, and its variance in each."""
    bands = len(samples[0])
    covariance, count = np.zeros((bands, bands)), 1
    for sample in samples:
        coarse = sample[:, *[slice(None, None, 3)] * (sample.ndim - 1)]
        for axis in range(1, sample.ndim):
            detail = np.diff(coarse, axis=axis).reshape(bands, -1)
            detail = detail[:, np.isfinite(detail).all(0)]
            covariance, count = covariance + np.einsum("ai,bi->ab", detail, detail), count + detail.shape[1]
    variances, axes = np.linalg.eigh(covariance / (2 * count))
    axes = axes.T[::-1]
    return axes * np.sign(np.take_along_axis(axes, np.abs(axes).argmax(1)[:, None], 1)), variances[::-1]
