"""Checking a result by blurring it again."""

import warnings

import numpy as np
from scipy import fft

from nlrd_jax._capture.record import Capture
from nlrd_jax._numerics.shapes import Bands, Psf
from nlrd_jax.errors import KernelWarning
from nlrd_jax.physics._noise import rescaled

# The middle of a tile stands for it, up to this many pixels a side beyond the kernel's reach.
_SIDE, _FEWEST = 192, 400
# A result that has only lost its noise is about one standard deviation from the data.
_TOLERATED = 2.0


def _reblurred(bands: Bands, kernel: Psf) -> Bands:
    """The blur of each band, where the kernel lies wholly inside."""
    grid = [fft.next_fast_len(n, True) for n in bands.shape[1:]]
    whole = fft.irfft2(fft.rfft2(bands, grid) * fft.rfft2(kernel, grid), grid)
    return whole[:, kernel.shape[0] - 1 : bands.shape[1], kernel.shape[1] - 1 : bands.shape[2]]


def worse_bands(result: Bands, data: Bands, capture: Capture) -> list[int]:
    """The bands that, blurred again, fit their data worse than the data itself does, and beyond their noise.

    `data` has NaN wherever it is not to be explained. Only a plane with one kernel is checked.
    """
    if not capture.operator.is_convolution or data.ndim != 3:
        return []
    kernel = np.asarray(capture.operator.blurs[0])
    starts = [max((n - _SIDE - k) // 2, 0) for n, k in zip(data.shape[1:], kernel.shape, strict=True)]
    middle = np.s_[
        :, starts[0] : starts[0] + _SIDE + kernel.shape[0], starts[1] : starts[1] + _SIDE + kernel.shape[1]
    ]
    low, unit = (np.reshape(x, (-1, 1, 1)) for x in (capture.levels.low, capture.levels.unit))
    u, f = ((x - low) / unit for x in map(capture.tone_curve.decode, (result[middle], data[middle])))
    is_seen = np.isfinite(f) & (f < (np.reshape(capture.saturation, (-1, 1, 1)) - low) / unit)
    f = np.where(np.isfinite(f), f, u)
    inner = np.s_[
        :, *(slice((k - 1) // 2, n - k // 2) for k, n in zip(kernel.shape, f.shape[1:], strict=True))
    ]
    if min(is_seen[inner].shape) == 0 or any(n < k for n, k in zip(f.shape[1:], kernel.shape, strict=True)):
        return []
    worse = []
    misfits = zip(_reblurred(u, kernel) - f[inner], _reblurred(f, kernel) - f[inner], strict=True)
    for band, (after, before) in enumerate(misfits):
        seen, noise = (
            is_seen[inner][band],
            rescaled(capture.noise[band], low[band].item(), 1 / unit[band].item()),
        )
        if np.count_nonzero(seen) > _FEWEST:
            allowed = _TOLERATED**2 * np.mean(noise.variance(f[inner][band][seen]))
            worse += [band] * bool(np.mean(after[seen] ** 2) > max(np.mean(before[seen] ** 2), allowed))
    return worse


def warn_of_misfit(result: Bands, data: Bands, capture: Capture) -> None:
    """Say so if the result fits worse than doing nothing would, with the likely cause."""
    if not (worse := worse_bands(result, data, capture)):
        return
    if len(worse) < len(data):
        cause = "the channels may differ too much to be restored together; give each its own kernel"
    else:
        cause = "the kernel or the noise is probably not this picture's; check them, or try another model"
    warnings.warn(
        f"blurred again, the result fits the data worse than the input does: {cause}",
        KernelWarning,
        stacklevel=2,
    )
