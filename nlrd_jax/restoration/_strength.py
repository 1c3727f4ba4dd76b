"""Going part of the way from the input to its restoration, or somewhat beyond."""

import numbers

import numpy as np
from scipy import ndimage

from nlrd_jax._capture.record import Capture
from nlrd_jax._numerics.arrays import along_bands
from nlrd_jax._numerics.shapes import Bands
from nlrd_jax.physics._operator import Operator, regridding

STRONGEST = 2.0
# Defects are gone at this strength already, since half a hot pixel is no gentler than none.
_MENDED = 0.1


def check_strength(strength: float, operator: Operator) -> None:
    if not (isinstance(strength, numbers.Real) and 0 <= strength <= STRONGEST):
        raise ValueError(f"strength is {strength!r}; give a number from 0, the input, to {STRONGEST:g}")
    if strength < 1 and not operator.is_local:
        raise ValueError("this operator's data is no picture to fall back on; give a strength of 1 or more")


def sharpened(restored: Bands, strength: float, capture: Capture) -> Bands:
    """Beyond 1, an unsharp mask: `u + (strength - 1) (u - G u)`. Extrapolating would add noise."""
    if strength <= 1:
        return restored
    seen = np.isfinite(restored)
    soft, weight = (
        ndimage.gaussian_filter(x, capture.operator.scale, mode="wrap", axes=range(1, restored.ndim))
        for x in (np.where(seen, restored, 0), 1.0 * seen)
    )
    floor = along_bands(capture.tone_curve.encode(capture.floor), restored)
    return np.maximum(restored + (strength - 1) * (restored - soft / weight.clip(1e-9)), floor)


def softened(restored: Bands, data: Bands, weights: Bands, strength: float, operator: Operator) -> Bands:
    """Under 1, a share of the input comes back, with its blur and its noise. Gaps stay filled in."""
    if strength >= 1:
        return restored
    change, axes, is_seen = regridding(operator), tuple(range(1, data.ndim)), np.isfinite(data)
    share = is_seen * (weights * (1 - strength) + (1 - weights) * max(1 - strength / _MENDED, 0))
    share, part = (
        change.interpolated(x, axes) if operator.scale > 1 else x
        for x in (share, share * np.where(is_seen, data, 0))
    )
    return (1 - share) * restored + part
