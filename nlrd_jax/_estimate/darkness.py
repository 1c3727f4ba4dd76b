"""The background of a scene of light, and the level from which its light is counted."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from nlrd_jax._numerics.shapes import Plane
from nlrd_jax.physics._noise import Noise

# The squared mean root of those differences, for a noise of 1. Roots let the few stars count for little.
_ROOTS = 0.676 * 1.25**0.5


def _block_means(sample: Plane) -> np.ndarray:
    sides = [min(n, 4 if axis >= sample.ndim - 2 else 1) for axis, n in enumerate(sample.shape)]
    whole = sample[tuple(slice(n - n % side) for n, side in zip(sample.shape, sides, strict=True))]
    blocks = whole.reshape([x for n, side in zip(whole.shape, sides, strict=True) for x in (n // side, side)])
    return blocks.mean(tuple(range(1, blocks.ndim, 2))).ravel()


def dark_levels(samples: Sequence[Plane], noise: Noise, floor: float) -> tuple[float, float]:
    """Darkness and the background, from samples of one band.

    In a plane both are the sky. A stack's background is mostly haze, so darkness lies below it: where the
    photon noise would vanish.
    """
    means = np.concatenate([_block_means(sample) for sample in samples])
    means = (
        means[np.isfinite(means)]
        if np.isfinite(means).any()
        else np.concatenate([x[np.isfinite(x)] for x in samples])
    )
    background, bright = np.quantile(means, [0.1, 0.9]).tolist() if means.size else (0.0, 0.0)
    if samples[0].ndim < 3:
        return background, background
    no_photons = noise.offset - noise.read**2 / noise.gain if noise.gain else -np.inf
    return min(max(no_photons, floor, 3 * background - 2 * bright), background), background


def of_quiet_pixels(noise: Noise, samples: Sequence[Plane], background: float) -> Noise:
    """The noise, lowered to what the dimmer pixels of a plane show. Stars and their errors inflate it."""
    bumps = []
    for x in samples:
        # Neighbours two pixels away share little of a resampled frame's noise.
        around = (x[4:, 2:-2] + x[:-4, 2:-2] + x[2:-2, 4:] + x[2:-2, :-4]) / 4
        corners = x[4:, 4:] + x[:-4, 4:] + x[4:, :-4] + x[:-4, :-4]
        if (seen := np.isfinite(corners + around + x[2:-2, 2:-2])).any():
            bumps.append(np.abs(x[2:-2, 2:-2] - around)[seen & (corners <= np.quantile(corners[seen], 0.3))])
    if not bumps or not (shown := float(np.mean(np.concatenate(bumps) ** 0.5)) ** 2 / _ROOTS):
        return noise
    share = min(shown**2 / noise.variance(background), 1)
    return dataclasses.replace(noise, read=noise.read * share**0.5, gain=noise.gain * share)
