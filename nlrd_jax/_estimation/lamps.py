"""Whether a kernel explains a scene's clipped lamps well enough for them to be deblurred."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from nlrd_jax import kernels
from nlrd_jax._numerics.arrays import along_bands
from nlrd_jax._numerics.shapes import Bands, Flags, PerBand, Plane, Psf
from nlrd_jax._screening.glare import blown_lamps
from nlrd_jax.core._problems import Measurement
from nlrd_jax.core._running import run
from nlrd_jax.model_files import resolve
from nlrd_jax.physics._borders import padded, standard_grid
from nlrd_jax.physics._convolution import Convolution
from nlrd_jax.physics._noise import Noise

_TRIED, _RIM = 3, 9
# An exact kernel leaves as much misfit beside a lamp as elsewhere. A rough one leaves several times that.
_MISFIT = 1.8


def _misfits(level: Plane, clipped: Flags, kernel: Psf, noise: Noise) -> Plane:
    """The squared residuals of the model for light, in units of the noise, with NaN where there is none."""
    seen, kernel = np.isfinite(level), kernels.embedded(kernel, level.shape)
    f, scale = np.nan_to_num(255 * level).astype(np.float32), np.float32(255)
    typical = scale * np.float32(np.sqrt(noise.variance(np.nanmedian(level))))
    light = run(resolve("light"), Measurement(f, Convolution(kernel), seen, clipped, typical, scale)).u
    reblurred = np.fft.irfft2(np.fft.rfft2(light) * np.fft.rfft2(np.fft.ifftshift(kernel)), f.shape) / 255
    return np.where(clipped, np.nan, (reblurred - level) ** 2 / noise.variance(level))


def would_ring(
    samples: Sequence[Bands], low: PerBand, span: PerBand, saturation: PerBand, kernel: Psf, noise: Noise
) -> bool:
    """Whether points of light, blurred by the kernel, fail to give what is seen around the lamps.

    `noise` is on a scale from 0 to 1. Lamps that lie outside the samples are not taken on trust.
    """
    grid = standard_grid(tuple(np.max([x.shape[1:] for x in samples], 0).tolist()), kernel.shape)
    samples = [padded(sample, grid, np.nan) for sample in samples]
    levels = [np.mean((x - along_bands(low, x)) / along_bands(span, x), 0) for x in samples]
    clipped = [np.any(x >= along_bands(saturation, x), 0) for x in samples]
    lamps = [blown_lamps(*pair, kernel) for pair in zip(levels, clipped, strict=True)]
    tried = [i for i in np.argsort([-x.sum() for x in lamps])[:_TRIED] if lamps[i].any()]
    if not tried:
        return not np.any(clipped)
    misfits = np.array([_misfits(levels[i], clipped[i], kernel, noise) for i in tried])
    is_near = np.array([ndimage.maximum_filter(lamps[i], _RIM) for i in tried])
    near, far = (misfits[where & np.isfinite(misfits)] for where in (is_near, ~is_near))
    return bool(near.size and far.size and near.mean() > _MISFIT**2 * far.mean())
