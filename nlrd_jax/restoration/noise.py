"""`estimate_noise`."""

import numpy as np
from numpy.typing import ArrayLike

from nlrd_jax._estimate.noise.white import noise_of_blocks


def estimate_noise(image: ArrayLike, *, mask: ArrayLike | None = None) -> float:
    """Estimate the noise's standard deviation in one gray image, signal or volume, in its own units.

    NaN, pixels where `mask` is False and constant areas are left out. Rounding and JPEG compression
    count as noise. Only a constant image gives 0. The method follows Chen, Zhu and Heng (2015).

    >>> noisy = np.random.default_rng(0).normal(100, 5, (128, 128))
    >>> round(estimate_noise(noisy))
    5
    """
    image = np.asarray(image, np.float64)
    if image.ndim not in (1, 2, 3) or image.size == 0:
        raise ValueError(f"the image has shape {image.shape}; pass one channel, with 1 to 3 non-empty axes")
    if mask is not None and np.shape(mask) != image.shape:
        raise ValueError(f"the mask has shape {np.shape(mask)}; give it the image's shape, {image.shape}")
    return noise_of_blocks(
        [np.where(np.isfinite(image) & (True if mask is None else np.asarray(mask, bool)), image, np.nan)]
    )
