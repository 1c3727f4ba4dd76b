"""Ripples that run out from lights over smooth ground, when the kernel does not explain the lights.

They lie at frequencies that the blur all but removes, so the data cannot refute them. But real detail has
other frequencies too, and so is never many times stronger in the result than in the data.
"""

import numpy as np
from scipy import fft, ndimage

from nlrd_jax._estimate.blind.scales import spread
from nlrd_jax._numerics.shapes import Bands, Flags, Plane, Psf

# Real detail gains up to this many times what is usual for the kernel.
_CREDIBLE = 2.5
_FINEST = 3.0  # pixels


def _usual_gain(kernel: Psf, width: float) -> float:
    """By how much deblurring raises the energy of detail under this width, in a scene with a 1/f spectrum."""
    side = max(256, *kernel.shape)
    squared = np.add.outer(*[(2 * np.pi * fft.fftfreq(side)) ** 2] * 2)
    energy = (1 - np.exp(-squared * width**2 / 2)) ** 2 * np.exp(-squared / 2) / (squared + 1e-9)
    return float(energy.sum() / np.sum(energy * np.abs(fft.fft2(kernel, (side, side))) ** 2))


def _detail(plane: Plane, seen: Flags, width: float) -> Plane:
    def smoothed(x: Plane, sigma: float) -> Plane:
        return fft.irfft2(ndimage.fourier_gaussian(fft.rfft2(x), sigma, x.shape[1]), x.shape)

    def mean(x: Plane, sigma: float) -> Plane:
        return smoothed(np.where(seen, x, 0), sigma) / np.maximum(smoothed(1.0 * seen, sigma), 1e-3)

    return np.abs(mean((plane - mean(plane, width)) ** 2, 1.4 * width))


def without_ripples(result: Bands, data: Bands, kernel: Psf, noise: float) -> Bands:
    """The result, giving way to the data where it has too much detail. Both are on one periodic grid."""
    seen, width = np.isfinite(data).all(0), max(0.7 * spread(kernel)[1], _FINEST)
    after, before = (_detail(x.mean(0), seen, width) for x in (result, data))
    credible = _CREDIBLE * _usual_gain(kernel, width) * (before + noise**2 / 16)
    doubt = 1 - (credible / np.maximum(after, credible)) ** 2
    return np.where(seen, result + doubt * (data - result), result)
