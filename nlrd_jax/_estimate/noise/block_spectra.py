"""What the spectra of small blocks say about a plane's noise, and about its kernel.

Noise is alike from block to block, while detail comes and goes. So the quiet blocks show the noise in each
band of frequencies, and the busy ones show how much detail the blur really let through.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from nlrd_jax._estimate.noise import fine_spectrum
from nlrd_jax._estimate.noise.white import rounding_step
from nlrd_jax._numerics.arrays import repeated
from nlrd_jax._numerics.shapes import Plane, Psf
from nlrd_jax.physics._spectra import SIDE

_FEWEST, _MOST = 12, 1000
_RINGS = (0.04, 0.1, 0.16, 0.23, 0.31, 0.4, 0.5, 0.8)  # cycles a pixel
_ZONES = (0.1, 0.2, 0.33, 0.8)
_QUANTILES = (0.03, 0.15, 0.4, 0.7, 0.92, 0.99)
_FINER = 4
# A constant cell of this side was drawn or clipped, if values beside it differ by this many rounding steps.
_CELL, _STEPS = 4, 12


class Blocks(NamedTuple):
    """Measures of some blocks.

    Attributes:
        power: Scaled so that white noise shows its variance.
        tails: How far the finest detail is from Gaussian, and how lopsided.
        pinned: The share of clipped pixels.
    """

    power: Float[np.ndarray, "blocks frequencies"]
    level: Float[np.ndarray, " blocks"]
    tails: Float[np.ndarray, "2 blocks"]
    pinned: float
    fine: fine_spectrum.Power | None


class Evidence(NamedTuple):
    """The variance is about `reference · (dark + slope · (level - lowest))`.

    `features` describe the whole plane, and `by_frequency` each frequency of `rfft2`. Neither has units.
    """

    features: Float[np.ndarray, " features"]
    by_frequency: Float[np.ndarray, "frequencies measures"]
    reference: float
    dark: float
    slope: float
    lowest: float


def _tails(x: Float[np.ndarray, "blocks side side"]) -> Float[np.ndarray, "2 blocks"]:
    bump = 4 * x[:, 1:-1, 1:-1] - x[:, 2:, 1:-1] - x[:, :-2, 1:-1] - x[:, 1:-1, 2:] - x[:, 1:-1, :-2]
    bump = bump.reshape(len(x), -1)
    size = np.abs(bump)
    variance = np.einsum("bp,bp->b", bump, bump) / bump.shape[1] + 1e-18
    return np.stack([2 / np.pi - size.mean(1) ** 2 / variance, (bump * size).mean(1) / variance])


def _without_blanks(sample: Plane, step: float) -> Plane:
    """The sample with gaps at the edges of noise-free areas, such as a data bar or an empty margin."""
    rows, columns = (n // _CELL for n in sample.shape)
    sample = sample[: rows * _CELL, : columns * _CELL]
    cells = sample.reshape(rows, _CELL, columns, _CELL)
    low, high = cells.min(1).min(2), cells.max(1).max(2)
    if not (is_constant := low == high).any():
        return sample
    above = ndimage.maximum_filter(np.nan_to_num(high, nan=-np.inf), 5)
    below = ndimage.minimum_filter(np.nan_to_num(low, nan=np.inf), 5)
    is_blank = ndimage.maximum_filter(is_constant & (above > below + _STEPS * step), 3)
    return np.where(repeated(is_blank, _CELL, 2), np.nan, sample)


def blocks_of(samples: Sequence[Plane]) -> Blocks | None:
    """Whole, varied blocks spread over the samples, or None if there are too few."""
    if not (samples := [s for s in samples if s.ndim == 2 and min(s.shape) >= SIDE]):
        return None
    step = rounding_step(samples)
    found = _blocks_of([_without_blanks(s, step) for s in samples])
    # In a drawing or among clipped clouds no large window is free of blanks, which then belong to the scene.
    if found is None or found.fine is None:
        whole = _blocks_of(samples)
        return whole if found is None or (whole and whole.fine is not None) else found
    return found


def _blocks_of(samples: Sequence[Plane]) -> Blocks | None:
    area, picked = sum(np.count_nonzero(np.isfinite(s)) for s in samples), []
    # An odd stride meets JPEG's grid in every phase.
    stride = max(math.ceil(math.sqrt(area / _MOST)), 7) | 1
    for sample in samples:
        windows = sliding_window_view(sample, (SIDE, SIDE))[::stride, ::stride]
        picked.append(windows.astype(np.float32).reshape(-1, SIDE**2))
    blocks = np.concatenate(picked)
    blocks = blocks[blocks.max(1) > blocks.min(1)]  # false for NaN too
    if len(blocks) < _FEWEST:
        return None
    pinned = np.mean((blocks == blocks.max()) | (blocks == blocks.min()), 1)
    if np.count_nonzero(pinned < 0.6) >= _FEWEST:
        blocks, pinned = blocks[pinned < 0.6], pinned[pinned < 0.6]
    window = fine_spectrum.taper(SIDE).ravel()
    mean, level = np.einsum("bp,wp->wb", blocks, np.stack([window / window.sum(), window**2]))
    spectra = fft.rfft2(((blocks - mean[:, None]) * window).reshape(-1, SIDE, SIDE)).reshape(len(blocks), -1)
    return Blocks(
        spectra.real**2 + spectra.imag**2,
        level.astype(float),
        _tails(blocks.reshape(-1, SIDE, SIDE)),
        float(pinned.mean()),
        # The spectrum of fewer windows is so noisy that it passes for a kernel's error.
        fine_spectrum.periodogram(samples, fewest=4),
    )


def _bands(expected: np.ndarray) -> np.ndarray:
    """Weights of each band: the emptiest frequencies, rings, each zone's nulls and lobes, and each axis."""
    grid = np.meshgrid(fft.fftfreq(SIDE), fft.rfftfreq(SIDE), indexing="ij")
    down, across = (np.abs(x).ravel() for x in grid)
    radius = np.hypot(down, across)
    # Rounding keeps the choice among equals from depending on the last bits.
    rank = np.argsort(np.argsort(np.log(expected + 1e-30).round(2), kind="stable"))
    bands = [rank < 0.4 * len(rank)]
    bands += [(a < radius) & (radius <= b) for a, b in zip(_RINGS, _RINGS[1:], strict=False)]
    for a, b in zip(_ZONES, _ZONES[1:], strict=False):
        zone = (a < radius) & (radius <= b)
        weak, strong = np.sort(rank[zone])[[zone.sum() // 4, -zone.sum() // 4]]
        bands += [zone & (rank <= weak), zone & (rank >= strong)]
    # A detector's noise may be smooth along its rows and not its columns.
    bands += [(a > 0.3) & (b < 0.15) for a, b in ((down, across), (across, down))]
    return np.array([band / band.sum() for band in bands], np.float32)


def variance_line(energy: np.ndarray, light: np.ndarray) -> tuple[float, float]:
    """Fit `energy = dark + slope · light`, for errors in proportion to it, and ignoring busy blocks."""
    dark, slope = float(np.median(energy)), 0.0
    for _ in range(6):
        fitted = dark + slope * light
        weights, capped = fitted**-2 / np.sum(fitted**-2), np.minimum(energy, 2.5 * fitted)
        centre, mean = weights @ light, weights @ capped
        slope = max(weights @ ((light - centre) * capped) / (weights @ (light - centre) ** 2 + 1e-30), 0.0)
        dark = max(mean - slope * centre, 0.3 * dark)
    return dark, slope


@functools.cache
def _layout() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Matrices that average over neighbouring frequencies and over rings, and where each frequency lies."""
    down, across = (x.ravel() for x in np.meshgrid(fft.fftfreq(SIDE), fft.rfftfreq(SIDE), indexing="ij"))
    radius, near = np.hypot(down, across), np.zeros((len(down),) * 2)
    for sign in (1, -1):
        steps = [SIDE * ((x[:, None] - sign * x + 0.5) % 1 - 0.5) for x in (down, across)]
        near += np.exp(-(steps[0] ** 2 + steps[1] ** 2) / 2)
    rings = np.exp(-2 * (SIDE * (radius[:, None] - radius)) ** 2)
    places = np.stack(
        [4 * radius - 1.5, np.exp(-SIDE * radius), np.exp(-SIDE * np.minimum(abs(down), across))]
    )
    return near / near.sum(0), rings / rings.sum(0), places


def _by_frequency(power: np.ndarray, logs: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """The mean spectra of quiet blocks and of busy ones, by three measures of how busy a block is."""
    coarse, fine = logs[1:3].mean(0), logs[5:8].mean(0)
    ranks = np.argsort(np.argsort([logs[1:8].mean(0), coarse, coarse - fine], 1), 1) / len(power)
    groups = [
        (a <= ranks[0]) & (ranks[0] < b) for a, b in ((0, 0.15), (0.15, 0.4), (0.4, 0.75), (0.75, 0.97))
    ]
    groups += [ranks[1] < 0.15, ranks[1] < 0.5, ranks[2] < 0.5]
    spectra = np.log(np.einsum("gb,bf->gf", [x / x.sum() for x in groups], power) + 1e-6)
    near, rings, places = _layout()
    levels = np.vstack([spectra @ near, spectra[[1, 5]], spectra[[0, 5]] @ rings, np.log(gain + 1e-5)])
    return np.vstack([levels.clip(-14, 14) / 3, places]).T.astype(np.float32)


def evidence(blocks: Blocks, kernel: Psf) -> Evidence:
    """Summarise the blocks for the network that reads them."""
    blurred, sharp = (fine_spectrum.expected(k, SIDE, _FINER).ravel() for k in (kernel, np.ones((1, 1))))
    bands, lowest = _bands(blurred), float(blocks.level.min())
    energies = np.einsum("bf,kf->kb", blocks.power, bands).astype(float)
    energies += 1e-7 * np.quantile(energies[1], 0.15) + 1e-18
    light = blocks.level - lowest
    ends = np.sort(light)[(np.array([0.05, 0.5, 0.95, 1]) * (len(light) - 1)).astype(int)]
    lines = [variance_line(energies[band], light) for band in (0, 4)]
    rises = [np.log((dark + slope * ends[1:]) / (dark + slope * ends[0])) for dark, slope in lines]
    dark, slope = np.divide(lines[0], lines[0][0] + lines[0][1] * ends[1])

    logs = np.log(energies / (dark + slope * light))
    quantiles = np.sort(logs, 1)[:, (np.array(_QUANTILES) * len(light)).astype(int)].T
    anchor = quantiles[1, 3]
    # Where the coarsest detail is quiet, what remains in every band is noise.
    order = np.argsort(logs[1:3].sum(0))
    quiet, busy = (
        logs[:, part].mean(1) for part in (order[: len(order) // 8 + 1], order[-len(order) // 8 :])
    )
    unweighted = np.quantile(np.log(energies[[0, 2, 4]]), [0.15, 0.7], axis=1).ravel()
    levels = (
        np.concatenate([quantiles.ravel(), quiet, busy, unweighted, [np.log(ends[2] ** 2 + 1e-18)]]) - anchor
    )
    gains = np.log(bands @ blurred / (bands @ sharp) + 1e-5)
    fine = fine_spectrum.features(blocks.fine, kernel, math.exp(anchor))
    tails = [8 * blocks.tails[:, part].mean(1) for part in np.array_split(order, 3)]
    features = np.concatenate(
        [levels.clip(-14, 14) / 3, gains / 3, *rises, [3 * blocks.pinned], fine, *tails]
    )
    relative = blocks.power / (math.exp(anchor) * (dark + slope * light))[:, None]
    by_frequency = _by_frequency(relative, logs, blurred / sharp)
    return Evidence(features.astype(np.float32), by_frequency, math.exp(anchor), dark, slope, lowest)
