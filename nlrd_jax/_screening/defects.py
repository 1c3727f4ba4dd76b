"""Pixels that show the sensor or the file rather than the scene.

Every decision is local and free of units, so that tiles agree and no noise level is needed first.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from nlrd_jax import kernels
from nlrd_jax._numerics.shapes import Bands, Flags, Plane, Psf
from nlrd_jax.physics._blurs import sharpest
from nlrd_jax.physics._operator import Operator

# What programs write for "no data". Anything beyond `_ABSURD` times the usual values is the same.
_SENTINELS = (-99.0, -999.0, -9999.0, -32767.0, -32768.0, -99999.0, -999999.0, 99999.0, 999999.0)
_ABSURD = 1e12
_BLOCK = 16
# A spike is this many times the noise, and this many times the spread of the pixels around it.
_SIGMAS, _SPREADS = 7.0, 4.5
# A source that stands this far above its wings is sharper than any star. See `_profile`.
_LEAST_RATIOS = np.array([5.0, 7.0, 14.0])


class Defects(NamedTuple):
    """Hot and dead pixels and cosmic rays; values that stand for no data; and constant, empty margins."""

    spikes: Flags
    fills: Flags
    margins: Flags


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


def _is_abrupt(band: Plane, region: Flags, value: float) -> bool:
    """Whether the picture starts at once beside the region, as no blurred one does, and then varies."""
    rings, grown = [], region
    for _ in range(3):
        inner, grown = grown, ndimage.maximum_filter(grown, 3)
        rings.append(band[grown & ~inner & np.isfinite(band)] - value)
    if min(map(len, rings)) < 8:
        return False
    # The picture may be as dark as the margin along much of it.
    first, _, third = (np.quantile(np.abs(ring), [0.5, 0.8]) for ring in rings)
    steps = np.abs(np.diff(band))[(grown & ~inner)[:, 1:]]
    roughness = np.median(np.append(steps[np.isfinite(steps)], 0))
    return bool(np.any((first > 0.75 * third) & (first > 3 * roughness)) and np.ptp(rings[2]) > 0)


def _beside_gaps(band: Plane) -> Flags:
    """The pixels that touch the border or a gap. Slices are faster than `ndimage.maximum_filter`."""
    gaps = np.pad(np.isnan(band), 1, constant_values=True)
    gaps = gaps[:-2] | gaps[1:-1] | gaps[2:]
    return gaps[:, :-2] | gaps[:, 1:-1] | gaps[:, 2:]


def _margins(band: Plane, values: set[float]) -> Flags:
    """Constant regions that run along the border, or along a gap."""
    found = np.zeros(band.shape, bool)
    rim = None
    for value in values:
        same = band == value
        if np.count_nonzero(same) < _BLOCK:
            continue
        if rim is None:
            rim = _beside_gaps(band)
        # A clipped lamp may touch the border too, but not for long.
        contact = _BLOCK if value == min(values) else 2 * _BLOCK
        if np.count_nonzero(same & rim) < contact:
            continue
        labels, count = ndimage.label(same)
        touching = np.flatnonzero(np.bincount(labels[rim], minlength=count + 1)[1:] >= contact)
        boxes = ndimage.find_objects(labels) if touching.size else []
        for index in touching:
            box = tuple(slice(max(s.start - 3, 0), s.stop + 3) for s in boxes[index])
            region = labels[box] == index + 1
            if _is_abrupt(band[box], region, value):
                found[box] |= region
    return found


def _profile(windows: Float[np.ndarray, "n 5 5"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How far each window's centre stands from its median, its spread, and its three greatest wings.

    A wing is the mean of two opposite neighbours, which cancels any slope. A hot pixel has none, and a
    cosmic ray's track has one or two.
    """
    flat = windows.reshape(-1, 25)
    offsets = flat - np.sort(flat, 1)[:, 12:13]
    wings = np.abs(offsets[:, [6, 7, 8, 11]] + offsets[:, [18, 17, 16, 13]]) / 2
    return offsets[:, 12], np.sort(np.abs(offsets), 1)[:, 12], np.sort(wings, 1)[:, :0:-1]


def _sharpest(kernel: Psf) -> np.ndarray:
    """The greatest ratio of a point source's excess to each of its wings, with a margin."""
    windows = sliding_window_view(np.pad(kernel, 2), (5, 5))[kernel > 0.4 * kernel.max()]
    excess, _, wings = _profile(windows)
    ratios = np.max(excess[:, None] / (wings + 1e-6 * kernel.max()), 0)
    ratios = np.maximum(2 * ratios, _LEAST_RATIOS)
    # Fainter wings are lost in the noise.
    return np.where(ratios < 30, ratios, 1e12)


def _candidates(band: Plane) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Pixels that differ from their neighbours far more than those around them do, and the noise there."""
    height, width = np.subtract(band.shape, 2)
    whole = np.full((height + -height % _BLOCK, width + -width % _BLOCK), np.nan, np.float32)
    bump = np.multiply(band[1:-1, 1:-1], 4, out=whole[:height, :width])
    for neighbour in (band[:-2, 1:-1], band[2:, 1:-1], band[1:-1, :-2], band[1:-1, 2:]):
        bump -= neighbour
    # Strips of whole blocks, so that each block's mean need only be repeated along a row.
    strips = np.abs(whole, out=whole).reshape(-1, _BLOCK, whole.shape[1])
    gaps = np.isnan(strips)
    strips[gaps] = 0

    def sums(x: np.ndarray, dtype: type) -> np.ndarray:
        return x.sum(1, dtype).reshape(len(x), -1, _BLOCK).sum(2, np.float32)

    def spread(means: np.ndarray) -> np.ndarray:
        return means.repeat(_BLOCK, 1)[:, None]

    counts = np.maximum(_BLOCK**2 - sums(gaps.view(np.uint8), np.uint8), 1)
    usual = sums(np.minimum(strips, spread(3 * sums(strips, np.float32) / counts)), np.float32) / counts
    rows, columns = np.divmod(np.flatnonzero(strips > spread(5 * usual)), whole.shape[1])
    # For white noise, the mean bump is 3.6 standard deviations.
    return (rows + 1, columns + 1), usual[rows // _BLOCK, columns // _BLOCK] / 3.6


def _spikes(band: Plane, kernel: Psf) -> Flags:
    ratios, values = _sharpest(kernel), _sample(band)
    # With so little blur, a star and a hot pixel look alike.
    if ratios[0] > 1e6 or not values.size:
        return np.zeros(band.shape, bool)
    low, middle, high = np.quantile(values, [0.01, 0.5, 0.99])
    if high == low:
        return np.zeros(band.shape, bool)
    scaled = band - middle
    scaled /= high - low
    padded = np.pad(scaled.clip(-1e9, 1e9, out=scaled).astype(np.float32), 3, "reflect")
    found = np.zeros(padded.shape, bool)
    near_border, ceiling = np.ones(np.add(band.shape, 2), bool), (high - middle) / (high - low) + 0.1
    near_border[3:-3, 3:-3] = False
    # A great spike hides lesser ones in its block, so look again once it is gone.
    for _ in range(3):
        (rows, columns), noise = _candidates(padded[2:-2, 2:-2])
        windows = sliding_window_view(padded, (5, 5))[rows, columns]
        is_partial = np.isnan(windows).any((1, 2)) | near_border[rows, columns]
        windows = np.where(np.isnan(windows), windows[:, ::-1, ::-1], windows)
        excess, spread, wings = _profile(windows)
        size, centre = np.abs(excess), windows[:, 2, 2]
        neighbours = np.abs(
            windows[:, 1:4, 1:4].reshape(-1, 9)[:, [0, 1, 2, 3, 5, 6, 7, 8]].T - (centre - excess)
        )
        # Beside a border or a gap, the mirror image of an edge looks like a line, so only points count.
        is_point = size > ratios[0] * (np.where(is_partial, neighbours.max(0), wings[:, 0]) + noise / 2)
        # Dark lines are ink, and bright ones within the picture's range may be the paper between them.
        is_track = (excess[:, None] > ratios * wings).any(1) & (size > 0.4 * neighbours.max(0)) & ~is_partial
        is_track &= (centre > ceiling) | (size > 40 * spread)
        is_spike = (
            (is_point | is_track) & (size > np.maximum(_SIGMAS * noise, _SPREADS * spread)) & (spread > 0)
        )
        places = rows[is_spike] + 2, columns[is_spike] + 2
        found[places] = True
        padded[places] -= excess[is_spike]
        if not np.any(np.abs(excess[is_spike]) > 30 * noise[is_spike]):
            break
    return found[3:-3, 3:-3]


def find_defects(band: Plane, kernel: Psf) -> Defects:
    """Search one band, in which NaN is unobserved. Spikes are sought plane by plane, and not in signals."""
    nothing = np.zeros(band.shape, bool)
    low, high = np.fmin.reduce(band, None), np.fmax.reduce(band, None)
    if not low < high:
        return Defects(nothing, nothing, nothing)
    fills = _fills(band, low, high)
    if fills.any():
        rest = find_defects(np.where(fills, np.nan, band), kernel)
        return rest._replace(fills=fills | rest.fills)
    if band.ndim == 1 or min(band.shape[-2:]) < _BLOCK:
        return Defects(nothing, nothing, nothing)
    if band.ndim == 3:
        focused = kernels.in_focus(kernel)
        return Defects(*map(np.stack, zip(*(find_defects(plane, focused) for plane in band), strict=True)))
    margins = _margins(band, {low, high, 0.0} if low < 0 < high else {low, high})
    return Defects(
        _spikes(np.where(margins, np.nan, band) if margins.any() else band, kernel), fills, margins
    )


def without_defects(bands: Bands, operator: Operator) -> tuple[Bands, Defects | None]:
    """The pixels with NaN in place of their defects, and those defects for all bands, if there are any."""
    kernel = kernels.trimmed(sharpest(operator.blurs))
    # Between coarse samples, a star can be as sharp as a hot pixel.
    kernel = kernel if operator.scale == 1 else np.ones((1,) * kernel.ndim)
    found = Defects(*map(np.stack, zip(*(find_defects(band, kernel) for band in bands), strict=True)))
    bad = found.spikes | found.fills | found.margins
    return (np.where(bad, np.nan, bands), found) if bad.any() else (bands, None)
