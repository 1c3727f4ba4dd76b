"""Values that stand for no data, though their file does not say so."""

import numpy as np

from nlrd_jax._numerics.shapes import Bands, Flags, Plane

# What programs write for "no data". Anything beyond `_ABSURD` times the usual values is the same.
_SENTINELS = (-99.0, -999.0, -9999.0, -32767.0, -32768.0, -99999.0, -999999.0, 99999.0, 999999.0)
_ABSURD = 1e12


def _sample(band: Plane) -> np.ndarray:
    values = band.ravel()[:: band.size // 4000 | 1]
    return values[np.isfinite(values)]


def _fills(band: Plane, low: float, high: float) -> Flags:
    """Values that are far from all the others, and absurd or conventional."""
    found, values = np.zeros(band.shape, bool), _sample(band)
    for extreme in (low, high):
        if (is_sentinel := extreme in _SENTINELS) or abs(extreme) > _ABSURD:
            others = values[(values != low) & (values != high)]
            if others.size and is_sentinel:
                nearest = np.fmin.reduce(np.where(band == extreme, np.inf, np.abs(band - extreme)), None)
                found |= (band == extreme) & (nearest > max(abs(extreme) / 4, 3 * np.std(others)))
            elif others.size and abs(extreme) > _ABSURD * np.quantile(np.abs(others), 0.9) > 0:
                found |= band == extreme
    return found


def find_fills(band: Plane) -> Flags:
    """Search one band, in which NaN is unobserved. One fill value may hide another."""
    low, high = np.fmin.reduce(band, None), np.fmax.reduce(band, None)
    found = _fills(band, low, high) if low < high else np.zeros(band.shape, bool)
    return found | find_fills(np.where(found, np.nan, band)) if found.any() else found


def without_fills(bands: Bands) -> tuple[Bands, np.ndarray | None]:
    """The bands with NaN in place of their fill values, and where those were, if there are any."""
    found = np.stack([find_fills(band) for band in bands])
    return (np.where(found, np.nan, bands), found) if found.any() else (bands, None)
