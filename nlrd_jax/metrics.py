"""Differentiable image quality metrics that agree with scikit-image's."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from scipy import ndimage

from nlrd_jax._numerics.arrays import as_float
from nlrd_jax._numerics.stencils import box_mean


def _comparable(image: ArrayLike, reference: ArrayLike) -> tuple[Array, Array]:
    image, reference = as_float("the image", image), as_float("the reference", reference)
    if image.shape != reference.shape:
        raise ValueError(
            f"the shapes {image.shape} and {reference.shape} differ; compare images of one shape"
        )
    return image, reference


def mse(image: ArrayLike, reference: ArrayLike) -> Array:
    """The mean squared error."""
    image, reference = _comparable(image, reference)
    return jnp.mean((image - reference) ** 2)


def psnr(image: ArrayLike, reference: ArrayLike, *, data_range: float = 255.0) -> Array:
    """The peak signal-to-noise ratio, `10 log₁₀(data_range² / MSE)` dB. Nothing is clipped.

    >>> round(float(psnr(jnp.zeros(4), jnp.full(4, 25.5))), 3)
    20.0
    """
    image, reference = _comparable(image, reference)
    return -10 * jnp.log10(jnp.mean(((image - reference) / data_range) ** 2))


def ssim(image: ArrayLike, reference: ArrayLike, *, data_range: float = 255.0, window: int = 7) -> Array:
    """The mean structural similarity (Wang et al. 2004) over uniform windows. Every axis is spatial."""
    return jnp.mean(_similarity(image, reference, data_range, window))


def _similarity(image: ArrayLike, reference: ArrayLike, data_range: float, window: int) -> Array:
    x, y = (array / data_range for array in _comparable(image, reference))
    if window < 2 or min(x.shape) < window:
        raise ValueError(
            f"a window of {window} does not suit an image of shape {x.shape}; pass a smaller one"
        )
    count = window**x.ndim

    local_mean = functools.partial(box_mean, size=window)

    # Centring first keeps the variances accurate in float32.
    level = lax.stop_gradient(jnp.mean(y))
    x, y = x - level, y - level
    mean_x, mean_y = local_mean(x), local_mean(y)
    unbiased = count / (count - 1)
    variances = unbiased * (local_mean(x**2 + y**2) - mean_x**2 - mean_y**2)
    covariance = unbiased * (local_mean(x * y) - mean_x * mean_y)
    mean_x, mean_y = mean_x + level, mean_y + level
    luminance = (2 * mean_x * mean_y + 0.01**2) / (mean_x**2 + mean_y**2 + 0.01**2)
    return luminance * (2 * covariance + 0.03**2) / (variances + 0.03**2)


def scores(bands: np.ndarray, truth: np.ndarray, data_range: float) -> tuple[float, float]:
    """PSNR and SSIM of `(bands, *space)` arrays, leaving out the pixels where `truth` is NaN."""
    known = np.isfinite(truth)
    bands, truth = np.where(known, bands / data_range, 0), np.where(known, truth / data_range, 0)
    similarities = []
    for band, reference, valid in zip(bands, truth, known, strict=True):
        whole = ndimage.minimum_filter(valid, 7)[(slice(3, -3),) * valid.ndim]
        similarities.append(np.asarray(_similarity(band, reference, 1.0, 7))[whole])
    similarity = np.concatenate(similarities)
    return float(psnr(bands[known], truth[known], data_range=1.0)), float(
        similarity.mean()
    ) if similarity.size else np.nan
