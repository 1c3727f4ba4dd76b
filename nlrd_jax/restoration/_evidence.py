"""How each value of the data was weighed, and how well the solution explains it."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from nlrd_jax._apply.pipeline import Defects
from nlrd_jax._capture.levels import clipping_level
from nlrd_jax._capture.record import Capture
from nlrd_jax._numerics.arrays import along_bands
from nlrd_jax._numerics.shapes import Bands, Plane, Shape
from nlrd_jax._numerics.spectral import frequencies
from nlrd_jax.models.steered_light import FAINT, FWHM
from nlrd_jax.physics._operator import Operator

# In standard deviations: a residual that noise all but never reaches, and the sizes that fit and that do not.
_WILD, _FITS, _MISFITS = 5.0, 1.3, 2.0
_SAMPLED = 2**22
# Outliers are rare, so more than this share of them means that the capture is wrong.
TOO_MANY = 0.15
WHY_REJECTED = "unless those parts are sharp or drawn, the blur or the noise is not this picture's"


class Evidence(NamedTuple):
    """Both are `(bands, *space)` on the data's grid, and mean what they do in `Inspection`."""

    weights: Bands
    residual: Bands

    @classmethod
    def empty(cls, shape: Shape) -> "Evidence":
        return cls(np.zeros(shape, np.float32), np.full(shape, np.nan, np.float32))

    @classmethod
    def of_unchanged(cls, data: Bands) -> "Evidence":
        return cls(np.isfinite(data).astype(np.float32), (0 * data).astype(np.float32))


def _as_points(band: Plane, aim: float, kernel: np.ndarray) -> Plane:
    """What a result would be without the Gaussian that it aims at, as far as the blur can tell."""
    squared = sum(omega**2 for omega in frequencies(band.shape))
    gaussian = np.maximum(np.exp(-((aim / FWHM) ** 2) / 2 * squared), FAINT)
    gain = np.maximum(gaussian, np.abs(fft.rfftn(kernel, band.shape)))
    return fft.irfftn(fft.rfftn(band) / gain, band.shape)


def weights_of(bands: Bands, defects: Defects) -> Bands:
    """How much each value counts in the data term, from 0 to 1."""
    return np.isfinite(bands) * (np.float32(1) if defects.outliers is None else 1 - defects.outliers.rejected)


def weigh(
    bands: Bands, weights: Bands, solution: Bands, capture: Capture, placed: Operator, aim: float | None
) -> Evidence:
    """The evidence on a tile's periodic grid. `aim` is the width that the solution gives a point, if any."""
    light, solution = capture.tone_curve.decode(bands), capture.tone_curve.decode(solution)
    operators = placed.channels(len(bands))
    if aim:
        pairs = zip(solution, operators, strict=True)
        solution = np.stack([_as_points(band, aim, np.mean(np.asarray(own.blurs), 0)) for band, own in pairs])
    blurred = np.stack(
        [own.simulate(band, "periodic") for band, own in zip(solution, operators, strict=True)]
    )
    # Where there are few photons, one pixel's own value is too noisy a measure of its light.
    levels = ndimage.uniform_filter(blurred, 3, mode="wrap", axes=range(1, blurred.ndim))
    variance = np.stack([noise.variance(x) for noise, x in zip(capture.noise, levels, strict=True)])
    is_told = (weights > 0.5) & (light < along_bands(clipping_level(capture), light))
    residual = np.where(is_told, (light - blurred) / np.sqrt(np.maximum(variance, 1e-300)), np.nan)
    return Evidence(weights.astype(np.float32), residual.astype(np.float32))


def rejected_share(weights: Bands, data: Bands) -> float:
    """The share of the observed values that are outliers. Constant margins do not count."""
    varies = np.isfinite(data) & (data != np.roll(data, 1, -1))
    return float(np.mean(weights[varies] < 0.5)) if varies.any() else 0.0


def verdict(residual: np.ndarray, rejected: float = 0.0) -> str:
    """One sentence on how well a solution fits, if this share of the input was rejected."""
    if rejected > TOO_MANY:
        return f"{rejected:.0%} of the values were left out as outliers, so the fit is poor: {WHY_REJECTED}."
    values = residual.flat[:: residual.size // _SAMPLED | 1]
    values = np.abs(values[np.isfinite(values)], dtype=float)
    if not values.size:
        return "No value of the input could be compared with the result."
    size, wild = np.sqrt(np.mean(np.minimum(values, 2 * _WILD) ** 2)), np.mean(values > _WILD)
    opening = f"Blurred again, the result is {size:.1f} times the noise away from the input"
    if size > _MISFITS:
        return f"{opening}, which is a poor fit: the blur or the noise is probably not this picture's."
    if wild > 1e-3:
        return (
            f"{opening}, but {wild:.1%} of the values are over {_WILD:g} times away, so look at those places."
        )
    if size > _FITS:
        return f"{opening}, which is a fair fit: the blur may be somewhat wrong, or some detail lost."
    return f"{opening}, so it explains the data as well as the noise allows."
