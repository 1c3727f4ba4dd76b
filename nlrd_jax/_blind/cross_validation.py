"""Cross-validating kernels, without favouring the result that looks sharpest.

Noise is added to the picture, which is then restored and blurred again. The right kernel takes the most
of that noise out: a narrower one mistakes it for detail, and a wider one cannot reproduce the picture.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from nlrd_jax import kernels
from nlrd_jax._blind import scales
from nlrd_jax._blind.free_form import Pyramid
from nlrd_jax._numerics.shapes import Psf
from nlrd_jax.core._problems import Measurement
from nlrd_jax.core._running import run
from nlrd_jax.core.model import Model
from nlrd_jax.model_files import packaged
from nlrd_jax.physics._convolution import Convolution

# Enough to hide a camera's own noise and its JPEG blocks.
_ADDED_NOISE = 10.0


def validator() -> Model:
    """The search's thresholds are in units of this model's gains, so it does not change with the presets."""
    return packaged("nlrd_jax._blind", "validator")


def errors(pyramid: Pyramid, level: int, candidates: Sequence[Psf], windows: int) -> np.ndarray:
    """What each kernel leaves of the added noise, as 100 times a logarithm."""
    own, model = pyramid.noise / scales.RATIO**level, validator()
    added, totals = max(_ADDED_NOISE, 1.5 * own), np.zeros(len(candidates))
    for area in pyramid.windows(level, 288, windows):
        noise = np.random.default_rng(0).normal(0, added, area.shape)
        seen = np.isfinite(area)
        # This share of the added noise makes the target independent of what the solver sees.
        target = area - noise * (own / added) ** 2
        noisier, total = (area + noise).astype(np.float32), np.float32(np.hypot(own, added))
        for index, kernel in enumerate(candidates):
            whole = kernels.embedded(kernel, area.shape)
            u = np.asarray(run(model, Measurement(noisier, Convolution(whole), seen, noise=total)).u)
            reblurred = fft.irfft2(fft.rfft2(u) * fft.rfft2(fft.ifftshift(whole)))
            error = np.sum((reblurred - target)[seen] ** 2) / max(seen.sum(), 1)
            totals[index] += max(error - 0.8 * (own**2 + own**4 / added**2), 0.2 * error)
    return 100 * np.log(np.nan_to_num(totals, nan=np.inf) + 1e-9)
