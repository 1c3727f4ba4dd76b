"""How wrong a kernel is likely to be. Its errors hide in the detail, and matter when the noise is low."""

import numpy as np
from scipy import fft

from nlrd_jax._capture.record import Capture
from nlrd_jax._estimate.request import Request
from nlrd_jax._numerics.shapes import Psf

# As shares of the contrast: for a kernel that was found or is uncertain, and for one that was measured.
FOUND, _MEASURED = 0.014, 0.01
# A kernel that misfits some of a picture is uncertain in the rest too, by up to this much.
_UNEVEN = 0.04
# A measured kernel that erred by more than this many times the noise would have shown in its estimate.
_UNSEEN = 1.25


def is_irregular(kernel: Psf) -> bool:
    """Whether a kernel is far from symmetric about any point, and so was measured rather than computed."""
    twice = [2 * k for k in kernel.shape]
    return bool(fft.irfftn(fft.rfftn(kernel, twice) ** 2, twice).max() < 0.85 * np.sum(kernel**2))


def unseen_error(request: Request, capture: Capture) -> float:
    """A share of the contrast, beyond what the noise's estimate shows. A stated noise allows for it."""
    if request.noise is not None:
        return 0.0
    if request.is_blind or capture.characters[0].uncertain:
        return min(FOUND + 2 * request.unfitted, _UNEVEN)
    operator = capture.operator
    is_doubted = operator.is_convolution and len(operator.extent) == 2 and not request.trust_kernel
    # The noise of a chroma plane is measured against the kernel, and so holds the error.
    if not is_doubted or len(capture.noise) > 1 or not is_irregular(np.asarray(operator.blurs[0])):
        return 0.0
    contrast = float(capture.planes.contrast[0] * capture.levels.unit[0])
    return min(_MEASURED, _UNSEEN * capture.noise[0].read / contrast) if contrast else 0.0
