"""Cross-validating kernels, without favouring the result that looks sharpest.

Noise is added to the picture, which is then restored and blurred again. The right kernel takes the most
of that noise out: a narrower one mistakes it for detail, and a wider one cannot reproduce the picture.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from nlrd_jax import kernels
from nlrd_jax._estimate.blind import scales
from nlrd_jax._estimate.blind.free_form import Pyramid
from nlrd_jax._networks.weights import load
from nlrd_jax._numerics.compiling import paired_jit
from nlrd_jax._numerics.shapes import Field, Plane, Psf
from nlrd_jax.core._problems import Measurement
from nlrd_jax.core._running import bare, run
from nlrd_jax.core.model import Model
from nlrd_jax.physics._convolution import Convolution
from nlrd_jax.physics._varying import Blend

# Enough to hide a camera's own noise and its JPEG blocks.
_ADDED_NOISE = 10.0


@paired_jit
def _restored(model: Model, measurement: Measurement) -> Field:
    return run(model, measurement).u


def reblurred(u: Plane, blur: Psf | Blend) -> Plane:
    if isinstance(blur, Blend):
        return np.sum(np.asarray(blur.shares) * [reblurred(u, np.asarray(k)) for k in blur.kernels], 0)
    return fft.irfft2(fft.rfft2(u) * fft.rfft2(fft.ifftshift(kernels.embedded(blur, u.shape))))


def _added(own: float) -> float:
    return max(_ADDED_NOISE, 1.5 * own)


def squared_errors(area: Plane, own: float, blur: Psf | Blend) -> Plane:
    """What is left of the added noise at each pixel of an area with its `own` noise. Gaps have NaN."""
    noise = np.random.default_rng(0).normal(0, added := _added(own), area.shape)
    # This share of the added noise makes the target independent of what the solver sees.
    target = area - noise * (own / added) ** 2
    operator = blur if isinstance(blur, Blend) else Convolution(kernels.embedded(blur, area.shape))
    noisier, total = (area + noise).astype(np.float32), np.float32(np.hypot(own, added))
    u = np.asarray(
        _restored(bare(load("validator")), Measurement(noisier, operator, np.isfinite(area), noise=total))
    )
    return (np.nan_to_num(reblurred(u, blur), nan=1e15) - target) ** 2


def gains(pyramid: Pyramid, level: int, candidates: Sequence[Psf], windows: int) -> np.ndarray:
    """How much less of the added noise each kernel leaves than no blur does, as 100 times a logarithm.

    The first kernel decides which trails are left out.
    """
    own, totals = pyramid.noise / scales.RATIO**level, np.zeros(1 + len(candidates))
    for area in pyramid.without_trails(level, windows, candidates[0]):
        for index, kernel in enumerate([np.ones((1, 1)), *candidates]):
            error = np.nansum(squared_errors(area, own, kernel)) / max(np.isfinite(area).sum(), 1)
            totals[index] += max(error - 0.8 * (own**2 + own**4 / _added(own) ** 2), 0.2 * error)
    errors = 100 * np.log(totals + 1e-9)
    return errors[0] - errors[1:]
