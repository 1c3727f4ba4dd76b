"""Noticing a slight blur that the data contradicts, because undoing it would take light under zero.

Such a blur empties no frequency, so the spectrum cannot speak against it.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from nlrd_jax import kernels
from nlrd_jax._numerics.shapes import PerBand, Plane, Psf
from nlrd_jax.physics._noise import Noise

_GRID, _SIDE, _SAMPLES = 64, 7, 4
# Under this gain at some frequency, a blur has no inverse that is short.
_INVERTIBLE = 0.03
# Defects and captions may make this share of the values impossible under the true blur.
_TOLERATED = 0.003


def _inverse(kernel: Psf) -> Psf | None:
    transfer = fft.fft2(fft.ifftshift(kernels.embedded(kernel, (_GRID, _GRID))))
    if np.abs(transfer).min() < _INVERTIBLE:
        return None
    middle = slice(_GRID // 2 - _SIDE // 2, _GRID // 2 + _SIDE // 2 + 1)
    inverse = fft.fftshift(fft.ifft2(1 / transfer).real)[middle, middle]
    return inverse / inverse.sum()


def _impossible_share(samples: Sequence[Plane], inverse: Psf, noise: Noise, floor: float) -> float:
    flags = []
    for sample in samples[:_SAMPLES]:
        # Clipping and empty margins make edges that no lens has blurred.
        inside = np.where((sample > floor) & (sample < 1), sample, np.nan)
        light = ndimage.convolve(inside, inverse, mode="constant", cval=np.nan)
        chance = np.sqrt(ndimage.convolve(noise.variance(sample) + 0 * sample, inverse**2))
        flags.append((light < floor - 4 * chance)[np.isfinite(light)])
    return float(np.concatenate([*flags, [False]]).mean())


def possible_part(
    kernel: Psf, by_band: Sequence[Sequence[Plane]], noises: Sequence[Noise], floors: PerBand
) -> Psf:
    """The kernel itself, or else the most of it that the samples allow. Their greatest value is 1."""
    point = kernels.embedded(np.ones((1, 1)), kernel.shape)
    for blur in (kernel, *(share * kernel + (1 - share) * point for share in (0.75, 0.5, 0.35, 0.2))):
        if (inverse := _inverse(blur)) is None:
            return blur
        bands = zip(by_band, noises, floors, strict=True)
        if np.mean([_impossible_share(x, inverse, noise, floor) for x, noise, floor in bands]) <= _TOLERATED:
            return blur
    return np.ones((1, 1))
