"""`measure_noise` and `estimate_noise`."""

import numpy as np
from numpy.typing import ArrayLike

from nlrd_jax._estimate.noise.difference import of_two_shots
from nlrd_jax._estimate.noise.estimator import estimate, pixel_noise
from nlrd_jax._estimate.statistics import with_gaps
from nlrd_jax.physics._noise import Noise, rescaled


def _one_channel(image: ArrayLike, mask: ArrayLike | None) -> np.ndarray:
    image = np.asanyarray(image)
    if image.ndim not in (1, 2, 3) or image.size == 0:
        raise ValueError(f"the image has shape {image.shape}; pass one channel, with 1 to 3 non-empty axes")
    if mask is not None and np.shape(mask) != image.shape:
        raise ValueError(f"the mask has shape {np.shape(mask)}; give it the image's shape, {image.shape}")
    return with_gaps(image, None if mask is None else np.asarray(mask, bool))


def measure_noise(
    image: ArrayLike, second: ArrayLike | None = None, *, mask: ArrayLike | None = None
) -> Noise:
    """The read noise, the gain and the spectrum of one gray image, signal or volume, in its own units.

    One image shows the spectrum within its planes, and a signal's is taken to be white. Two shots show it
    along every axis, and no texture can pass for noise, but they miss any pattern that both share.

    Args:
        image: One channel. NaN is unobserved.
        second: Another exposure of the same scene, aligned with the first and as bright.
        mask: False where a pixel is to be left out.

    >>> shots = np.random.default_rng(0).poisson(np.linspace(10, 200, 256), (2, 256, 256))
    >>> round(measure_noise(*shots).gain, 1)
    1.0
    """
    first = _one_channel(image, mask)
    low, high = np.fmin.reduce(first, None), np.fmax.reduce(first, None)
    if not high > low:
        raise ValueError("the image is constant or wholly unobserved, and so shows no noise")
    if second is not None and np.shape(second) != first.shape:
        raise ValueError(f"the shots have shapes {first.shape} and {np.shape(second)}; give two of one shape")
    # From 0 to 1, squares neither overflow nor vanish.
    span = high - low
    if second is None:
        noise = estimate([(first - low) / span]).noise
    else:
        noise = of_two_shots((first - low) / span, (_one_channel(second, mask) - low) / span)
    return rescaled(noise, -low / span if noise.gain else 0, span)


def estimate_noise(image: ArrayLike, *, mask: ArrayLike | None = None) -> float:
    """Estimate the noise's standard deviation in one gray image, signal or volume, in its own units.

    Correlated noise is measured as by `measure_noise`, at the mean intensity. NaN, pixels where `mask` is
    False and constant areas are left out. Rounding and JPEG compression count as noise. Only a constant image
    gives 0.

    >>> noisy = np.random.default_rng(0).normal(100, 5, (128, 128))
    >>> round(estimate_noise(noisy))
    5
    """
    return pixel_noise([_one_channel(image, mask)])
