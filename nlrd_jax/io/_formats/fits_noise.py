"""What a FITS file says of its own noise."""

import re
from typing import TYPE_CHECKING

import numpy as np

from nlrd_jax.physics._noise import Noise

if TYPE_CHECKING:
    from astropy.io.fits import HDUList, Header

# The power that turns each kind of extension into a variance. astropy's `CCDData` names its kind in UTYPE.
_POWERS = {"VAR": 1, "ERR": 2, "UNCERT": 2, "SIGMA": 2, "RMS": 2, "IVAR": -1, "INVVAR": -1}
_TYPES = {"VarianceUncertainty": 1, "InverseVariance": -1}


def from_variance(values: np.ndarray, variance: np.ndarray) -> Noise | None:
    """The line through the medians of the dimmer half of the pixels, and of the brightest hundredth."""
    values, variance = (x.ravel()[:: x.size // 100_000 | 1].astype(float) for x in (values, variance))
    is_known = np.isfinite(values) & np.isfinite(variance) & (variance > 0)
    if np.count_nonzero(is_known) < 100:
        return None
    values, variance = values[is_known], variance[is_known]
    order = np.argsort(values)
    parts = order[: len(order) // 2], order[-len(order) // 100 :]
    (low, high), (dark, bright) = ([np.median(x[part]) for part in parts] for x in (values, variance))
    gain = max(bright - dark, 0) / (high - low) if high > low else 0
    return Noise(float(np.sqrt(dark)), float(gain), float(low))


def _from_cards(*headers: "Header") -> Noise | None:
    def card(*keys: str) -> float:
        found = (header.get(key) for header in headers for key in keys)
        return next((float(x) for x in found if isinstance(x, int | float) and x > 0), 0.0)

    # Some cameras write their dial's setting as GAIN, and the electrons in a count as EGAIN.
    electrons, read = card("EGAIN", "GAIN", "CCDGAIN"), card("RDNOISE", "READNOIS", "RON")
    if re.fullmatch(r"e-?|electrons?", str(headers[0].get("BUNIT")).lower()):
        electrons = 1.0
    return Noise(read / electrons, 1 / electrons) if electrons else None


def stated_noise(units: "HDUList", number: int, pixels: np.ndarray) -> Noise | None:
    """That of the image in one unit: from an extension of errors, or else from the gain in its header."""
    for unit in units:
        kind = next((name for name in _POWERS if unit.name.startswith(name)), None)
        if kind and unit.is_image and unit.shape == pixels.shape and unit.ver == units[number].ver:
            errors = unit.data.astype(float) * unit.header.get("BSCALE", 1) + unit.header.get("BZERO", 0)
            with np.errstate(divide="ignore", over="ignore"):
                return from_variance(pixels, errors ** _TYPES.get(unit.header.get("UTYPE"), _POWERS[kind]))
    return _from_cards(units[number].header, units[0].header)
