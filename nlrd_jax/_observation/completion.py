"""Planes mix the bands, so a band's own gaps and clipped pixels are first guessed from it alone."""

import math

import jax
import numpy as np

from nlrd_jax import kernels
from nlrd_jax._numerics.arrays import cast
from nlrd_jax._numerics.compiling import tuned_jit
from nlrd_jax._numerics.shapes import Bands, Flags, Plane, Psf
from nlrd_jax._observation.calibration import Calibration
from nlrd_jax._observation.survey import Window, windows
from nlrd_jax.core.model import Model
from nlrd_jax.core.stepping import Given, pose
from nlrd_jax.physics._borders import open_grid, padded

_PATCH = 96
# Beyond this share of a patch, gaps may be too wide to guess from what lies beside them.
_SCATTERED = 0.05


@tuned_jit
def _completed(given: Given) -> jax.Array:
    return pose(cast(given, given.f.dtype), Model._fill_iterations).f


def _guess(band: Plane, clipped: Flags, kernel: Psf, noise: float) -> Plane:
    blur = kernels.embedded(kernel, band.shape)
    given = Given(band.astype(np.float32), blur, np.isfinite(band), clipped, np.float32(noise), np.float32(1))
    return np.asarray(_completed(given))


def _guess_in_patches(band: Plane, clipped: Flags, wanted: Flags, kernel: Psf, noise: float) -> Plane | None:
    """`_guess` only around the `wanted` pixels, or None unless they are few enough for that to pay."""
    margins = [max(2 * k, 16) for k in kernel.shape]
    grid = open_grid(tuple(_PATCH + 2 * margin for margin in margins), kernel.shape)
    cores = [core for core in windows(band.shape, [_PATCH] * band.ndim) if wanted[core].any()]
    if len(cores) * math.prod(grid) > 0.7 * band.size:
        return None

    def around(core: Window) -> tuple[np.ndarray, ...]:
        spans = zip(core, margins, band.shape, strict=True)
        return np.ix_(*(np.arange(span.start - m, span.stop + m) % n for span, m, n in spans))

    if any(wanted[around(core)].mean() > _SCATTERED for core in cores):
        return None
    result = np.empty_like(band)
    for core in cores:
        near = around(core)
        guess = _guess(padded(band[near], grid, np.nan), padded(clipped[near], grid), kernel, noise)
        result[core] = guess[tuple(slice(m, m + n) for m, n in zip(margins, band[core].shape, strict=True))]
    return result


def complete_bands(gray: Bands, clipped: np.ndarray, calibration: Calibration) -> None:
    """Fill them in, in place, wherever any band is observed."""
    seen = np.isfinite(gray)[~calibration.empty].any(0)
    blur = calibration.kernel, calibration.band_noise
    for band, band_clipped in zip(gray, clipped, strict=True):
        if (wanted := seen & (np.isnan(band) | band_clipped)).any():
            guess = _guess_in_patches(band, band_clipped, wanted, *blur) if band.ndim == 2 else None
            band[wanted] = (_guess(band, band_clipped, *blur) if guess is None else guess)[wanted]
