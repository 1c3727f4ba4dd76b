"""Planes mix the bands, so a band's own gaps and clipped pixels are first guessed from it alone."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from nlrd_jax import kernels
from nlrd_jax._numerics.arrays import cast, namespace, windows
from nlrd_jax._numerics.compiling import quick_jit
from nlrd_jax._numerics.shapes import (
    AnyBandFlags,
    AnyBands,
    AnyFlags,
    Field,
    Flags,
    Number,
    Plane,
    Psf,
    Window,
)
from nlrd_jax.core._problems import Measurement, pose
from nlrd_jax.core.model import Traits
from nlrd_jax.physics._blurs import sharpest
from nlrd_jax.physics._borders import open_grid, padded
from nlrd_jax.physics._convolution import Convolution
from nlrd_jax.physics._operator import Operator

_PATCH = 96
# Beyond this share of a patch, gaps may be too wide to guess from what lies beside them.
_SCATTERED = 0.05


@quick_jit
def _first_guess(measurement: Measurement) -> Field:
    """The data as the solver would first fill it in."""
    return pose(cast(measurement, measurement.f.dtype), Traits()).data.f


def _guess(band: Plane, clipped: Flags, kernel: Psf, noise: float) -> Plane:
    blur = Convolution(kernels.embedded(kernel, band.shape))
    return np.asarray(
        _first_guess(Measurement(band.astype(np.float32), blur, np.isfinite(band), clipped, noise))
    )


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


def completed(
    gray: AnyBands, seen: AnyBandFlags, clipped: Sequence[AnyFlags], operator: Operator, noise: Number
) -> AnyBands:
    """The bands, filled in wherever any of them is observed. NumPy's are changed in place."""
    xp = namespace(gray)
    is_clipped = xp.stack(clipped)
    bands = gray, seen, is_clipped, seen.any(0, keepdims=True) & (~seen | is_clipped)
    if xp is jnp:

        def complete(arrays: tuple[Field, AnyFlags, AnyFlags, AnyFlags]) -> Field:
            band, band_seen, band_clipped, wanted = arrays
            measurement = Measurement(band, operator, band_seen, band_clipped, noise)
            return jnp.where(wanted, lax.cond(wanted.any(), _first_guess, lambda x: x.f, measurement), band)

        return lax.map(complete, bands)
    for band, band_seen, band_clipped, wanted in zip(*bands, strict=True):
        if wanted.any():
            holed, blur = np.where(band_seen, band, np.nan), (sharpest(operator.blurs), float(noise))
            patched = _guess_in_patches(holed, band_clipped, wanted, *blur) if band.ndim == 2 else None  # type: ignore[arg-type]
            band[wanted] = (_guess(holed, band_clipped, *blur) if patched is None else patched)[wanted]  # type: ignore[arg-type]
    return gray
