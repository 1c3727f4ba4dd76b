"""What the spectra of small blocks say about a plane's noise, and about its kernel.

Noise is alike from block to block, while detail comes and goes. So the quiet blocks show the noise in each
band of frequencies, and the busy ones show how much detail the blur really let through.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from nlrd_jax._estimate.noise import fine_spectrum
from nlrd_jax._numerics.shapes import Plane, Psf
from nlrd_jax.physics._noise import Noise

SIDE = 16
_FEWEST, _MOST = 12, 1000
_RINGS = (0.04, 0.1, 0.16, 0.23, 0.31, 0.4, 0.5, 0.8)  # cycles a pixel
_ZONES = (0.1, 0.2, 0.33, 0.8)
_QUANTILES = (0.03, 0.15, 0.4, 0.7, 0.92, 0.99)
_FINER = 4
# Of blocks of white noise, 3% show under this share of its variance in their finest band.
_BY_CHANCE = 0.59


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

    `features` have no units. `floor` is the variance of white noise over `reference`, if that is plain.
    """

    features: Float[np.ndarray, " features"]
    reference: float
    dark: float
    slope: float
    lowest: float
    floor: float | None


def _tails(x: Float[np.ndarray, "blocks side side"]) -> Float[np.ndarray, "2 blocks"]:
    bump = 4 * x[:, 1:-1, 1:-1] - x[:, 2:, 1:-1] - x[:, :-2, 1:-1] - x[:, 1:-1, 2:] - x[:, 1:-1, :-2]
    bump = bump.reshape(len(x), -1)
    size = np.abs(bump)
    variance = np.einsum("bp,bp->b", bump, bump) / bump.shape[1] + 1e-18
    return np.stack([2 / np.pi - size.mean(1) ** 2 / variance, (bump * size).mean(1) / variance])


def blocks_of(samples: Sequence[Plane]) -> Blocks | None:
    """Whole, varied blocks spread over the samples, or None if there are too few."""
    samples = [s for s in samples if s.ndim == 2 and min(s.shape) >= SIDE]
    area, picked = sum(np.count_nonzero(np.isfinite(s)) for s in samples), []
    # An odd stride meets JPEG's grid in every phase.
    stride = max(math.ceil(math.sqrt(area / _MOST)), 7) | 1
    for sample in samples:
        windows = sliding_window_view(sample, (SIDE, SIDE))[::stride, ::stride]
        picked.append(windows.astype(np.float32).reshape(-1, SIDE**2))
    if not picked:
        return None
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


def _line(energy: np.ndarray, light: np.ndarray) -> tuple[float, float]:
    """Fit `energy = dark + slope · light`, for errors in proportion to it, and ignoring busy blocks."""
    dark, slope = float(np.median(energy)), 0.0
    for _ in range(6):
        fitted = dark + slope * light
        weights, capped = fitted**-2 / np.sum(fitted**-2), np.minimum(energy, 2.5 * fitted)
        centre, mean = weights @ light, weights @ capped
        slope = max(weights @ ((light - centre) * capped) / (weights @ (light - centre) ** 2 + 1e-30), 0.0)
        dark = max(mean - slope * centre, 0.3 * dark)
    return dark, slope


def white_part(blocks: Blocks, kernel: Psf) -> Noise:
    """The noise at the frequencies that the blur leaves emptiest, with no regard to its spectrum."""
    emptiest, lowest = (
        _bands(fine_spectrum.expected(kernel, SIDE, _FINER).ravel())[0],
        float(blocks.level.min()),
    )
    dark, slope = _line(
        np.einsum("bf,f->b", blocks.power, emptiest).astype(float) + 1e-18, blocks.level - lowest
    )
    return Noise(math.sqrt(dark), slope, lowest)


def quietest_share(blocks: Blocks, noise: Noise) -> float:
    """The fine power of the quietest blocks, as a multiple of what this noise alone would give them."""
    finest = _bands(fine_spectrum.expected(np.ones((1, 1)), SIDE, _FINER).ravel())[0]
    shares = np.einsum("bf,f->b", blocks.power, finest) / noise.variance(blocks.level)
    return float(np.quantile(shares, 0.03)) / _BY_CHANCE


def evidence(blocks: Blocks, kernel: Psf) -> Evidence:
    """Summarise the blocks for the network that reads them."""
    blurred, sharp = (fine_spectrum.expected(k, SIDE, _FINER).ravel() for k in (kernel, np.ones((1, 1))))
    bands, lowest = _bands(blurred), float(blocks.level.min())
    energies = np.einsum("bf,kf->kb", blocks.power, bands).astype(float)
    energies += 1e-7 * np.quantile(energies[1], 0.15) + 1e-18
    light = blocks.level - lowest
    ends = np.sort(light)[(np.array([0.05, 0.5, 0.95, 1]) * (len(light) - 1)).astype(int)]
    lines = [_line(energies[band], light) for band in (0, 4)]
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
    floor = fine_spectrum.white_floor(fine) if kernel.size > 1 else None
    tails = [8 * blocks.tails[:, part].mean(1) for part in np.array_split(order, 3)]
    features = np.concatenate(
        [levels.clip(-14, 14) / 3, gains / 3, *rises, [3 * blocks.pinned], fine, *tails]
    )
    return Evidence(features.astype(np.float32), math.exp(anchor), dark, slope, lowest, floor)
