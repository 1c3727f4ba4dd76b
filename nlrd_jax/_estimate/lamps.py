"""Whether a kernel explains a scene's clipped lamps well enough for them to be deblurred."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from nlrd_jax import kernels
from nlrd_jax._numerics.arrays import along_bands
from nlrd_jax._numerics.shapes import Bands, Flags, PerBand, Plane, Psf, Window
from nlrd_jax._screening.glare import blown_lamps
from nlrd_jax.physics._borders import cropped, padded

_TRIED, _ITERATIONS = 3, 70
# In pixels: the rim of a lamp, the ground that is fitted beyond its trail, and the softness of that ground.
_RIM, _AROUND, _SOFT = 3, 20, 2.5
# A share of full scale, which keeps the ratios near 1 on a black ground.
_PEDESTAL = 0.05
# An exact kernel leaves as much misfit beside a lamp as elsewhere. A rough one leaves more.
_UNUSUAL = 1.4


def _best_fit(level: Plane, clipped: Flags, kernel: Psf, room: Plane, softness: float) -> tuple[Plane, Plane]:
    """The light and its blur that come nearest to the data, by Richardson-Lucy with momentum.

    The light is points, where there is `room` for them, on a ground of this `softness`.
    """
    otf = fft.rfft2(fft.ifftshift(kernels.embedded(kernel.clip(0), level.shape)))
    otfs = np.stack([otf, ndimage.fourier_gaussian(otf, softness, level.shape[1])]).astype(np.complex64)
    seen, f = np.isfinite(level), np.nan_to_num(level).clip(0).astype(np.float32) + _PEDESTAL
    light = np.stack([room, np.full_like(f, np.median(f[seen]))], dtype=np.float32)
    momentum = np.zeros_like(light)
    for done in range(_ITERATIONS):
        blurred = fft.irfft2(np.sum(otfs * fft.rfft2(light), 0), f.shape).clip(1e-3)
        # A clipped pixel counts only while the light falls short of it.
        counts = (seen & ~(clipped & (blurred > f))).astype(np.float32)
        gathered = fft.irfft2(
            otfs.conj() * fft.rfft2(np.stack([counts * f / blurred, counts]))[:, None], f.shape
        )
        slope = np.log(np.divide(*(gathered.clip(0) + 1e-3)))
        momentum = done / (done + 3) * momentum * (momentum * slope > -1e-3) + slope
        light = np.where(light > 0, (light * np.exp(momentum.clip(-1, 1))).clip(1e-4, 1e4), 0)
    return light.sum(0), blurred - _PEDESTAL


def _misfit(level: Plane, clipped: Flags, kernel: Psf) -> Plane:
    """What is left when only light beyond full scale may be sharp. A sharp ground would fit any kernel."""
    light, _ = _best_fit(level, clipped, kernel, np.zeros_like(level), 0)
    room = np.where(ndimage.maximum_filter(light > 1, 3), light, 0)
    return np.where(clipped, np.nan, _best_fit(level, clipped, kernel, room, _SOFT)[1] - level)


def _around_most(lamps: Flags, kernel: Psf) -> Window:
    """Room for the whole trail, where the lamps are densest."""
    reach = [min(k // 2, 2 * _AROUND) + _AROUND for k in kernel.shape]
    middle = np.unravel_index(np.argmax(lamps * ndimage.uniform_filter(1.0 * lamps, reach)), lamps.shape)
    return tuple(slice(max(m - r, 0), m + r) for m, r in zip(middle, reach, strict=True))


def would_ring(
    samples: Sequence[Bands], low: PerBand, span: PerBand, saturation: PerBand, kernel: Psf
) -> bool:
    """Whether points of light, blurred by the kernel, fail to give what is seen around the lamps.

    Lamps that lie outside the samples are not taken on trust.
    """
    levels = [np.mean((x - along_bands(low, x)) / along_bands(span, x), 0) for x in samples]
    clipped = [np.any(x >= along_bands(saturation, x), 0) for x in samples]
    lamps = [blown_lamps(*pair, kernel) for pair in zip(levels, clipped, strict=True)]
    tried = [i for i in np.argsort([-x.sum() for x in lamps])[:_TRIED] if lamps[i].any()]
    if not tried:
        return not any(x.any() for x in clipped)
    near, far = [], []
    for index in tried:
        window = _around_most(lamps[index], kernel)
        level, own_clipped, own = (x[index][window] for x in (levels, clipped, lamps))
        grid = tuple(fft.next_fast_len(n + k, True) for n, k in zip(level.shape, kernel.shape, strict=True))
        # Black may be clipped too.
        level = padded(np.where(level > 0, level, np.nan), grid, np.nan)
        if np.isfinite(level).any():
            misfit = cropped(_misfit(level, padded(own_clipped, grid), kernel), own.shape)
            near += misfit[np.isfinite(misfit) & ndimage.maximum_filter(own, 2 * _RIM + 1)].tolist()
            far += misfit[np.isfinite(misfit) & ~ndimage.maximum_filter(own_clipped, 4 * _RIM + 3)].tolist()
    return bool(near and far and np.mean(np.square(near)) > _UNUSUAL**2 * np.mean(np.square(far)))
