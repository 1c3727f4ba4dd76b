"""Estimating real noise, and noticing a kernel that the data contradicts.

A small network, made by `training/noise_estimator.py`, reads the evidence of `block_spectra`. What has
too few whole blocks, such as a signal, is taken to have white noise.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nlrd_jax import kernels
from nlrd_jax._estimate.noise.block_spectra import (
    Blocks,
    Evidence,
    blocks_of,
    evidence,
    quietest_share,
    white_part,
)
from nlrd_jax._estimate.noise.white import noise_of_blocks, sorted_values
from nlrd_jax._networks.layers import Parameters, perceptron
from nlrd_jax._networks.weights import load
from nlrd_jax._numerics.shapes import AnyArray, Plane, Psf
from nlrd_jax.physics._blurs import is_undersampled
from nlrd_jax.physics._noise import CorrelatedNoise, Noise, NoiseSpectrum, spectrum_of, typical_level

# The log odds beyond which a kernel is taken to be too wide, and the blocks needed to say so.
_CONVINCED = 1.5
_BLOCKS_TO_DOUBT = 80
# So little of a kernel is more likely none.
_NO_BLUR = 0.25
# The fine part of a spectrum above which noise is nearly white, and under which it was surely resampled.
WHITE, _RESAMPLED = -0.15, -0.45
# A variance that rises by less than this from dark to bright is taken as constant.
_LEVEL = 1.4
# The variance may be this many times that in the quietest blocks, since noise is never quite even.
_UNEVEN = 1.3
# Blocks that are quieter than this share of it are blank, and tell nothing of the noise.
_LEAST_SHARE = 0.01
# The squared mean root of a pixel's difference from four others, for a noise of 1. Roots discount stars.
_ROOTS = 0.676 * 1.25**0.5


class Prediction(NamedTuple):
    """The network's outputs. `flat` and `rising` are the logarithms of two parts of the variance."""

    flat: AnyArray
    rising: AnyArray
    spectrum: AnyArray
    too_wide: AnyArray
    width: AnyArray


def predict(layers: Parameters, features: AnyArray) -> Prediction:
    """The network, on NumPy's arrays or on JAX's."""
    y = perceptron(layers, features)
    return Prediction(y[..., 0], y[..., 1], y[..., 2:5], y[..., 5], y[..., 6])


def _read(found: Evidence) -> Prediction:
    return predict(load("noise_estimator"), found.features)


def _noise(blocks: Blocks, found: Evidence) -> CorrelatedNoise:
    prediction = _read(found)
    flat, rising = (found.reference * math.exp(x) for x in (prediction.flat, prediction.rising))
    dark, gain = flat + rising * found.dark, rising * found.slope
    spectrum = NoiseSpectrum(*np.clip(prediction.spectrum, [-1.5, -1.5, 0], [1.5, 1.5, 1]).tolist())
    if gain * np.ptp(blocks.level) < (_LEVEL - 1) * dark:
        return CorrelatedNoise(
            math.sqrt(dark + gain * (blocks.level.mean() - found.lowest)), spectrum=spectrum
        )
    return CorrelatedNoise(math.sqrt(dark), gain, found.lowest, spectrum)


def _in_volume(samples: Sequence[Plane], kernel: Psf) -> Noise:
    """The network knows only planes, so a volume's noise is taken to be white, as a microscope's is."""
    blocks = blocks_of([plane for sample in samples for plane in sample[:: len(samples) // 2 + 1]])
    return _estimate(samples, None, None) if blocks is None else white_part(blocks, kernels.in_focus(kernel))


def _estimate(samples: Sequence[Plane], blocks: Blocks | None, found: Evidence | None) -> Noise:
    if blocks is None or found is None:
        return Noise(noise_of_blocks(samples, cautious=True))
    noise = _noise(blocks, found)
    if found.floor and not noise.gain and noise.spectrum.fine > 2 * WHITE:
        # An even texture can pass for noise, but it cannot raise the floor under the kernel's nulls.
        most = math.sqrt(1.1 * found.floor * found.reference / (1 - min(noise.spectrum.misfit, 0.8)))
        return dataclasses.replace(noise, read=min(noise.read, most))
    return noise


def _is_too_wide(prediction: Prediction) -> bool:
    """The sharper the picture would be, the more harm the kernel would do, and the less doubt is enough."""
    enough = np.interp(prediction.width, [_NO_BLUR, 0.65], [-_CONVINCED, _CONVINCED])
    return bool(prediction.too_wide >= enough)


def _narrowing(blocks: Blocks | None, found: Evidence | None) -> float:
    if blocks is None or found is None or blocks.fine is None or len(blocks.level) < _BLOCKS_TO_DOUBT:
        return 1.0
    prediction = _read(found)
    if not _is_too_wide(prediction):
        return 1.0
    return 0.0 if prediction.width < _NO_BLUR else min(float(prediction.width), 0.9)


class Examination(NamedTuple):
    """The kernel to use, which is the given one itself unless it was narrowed, and each band's noise."""

    kernel: Psf
    noises: Sequence[Noise]


def examine(
    by_band: Sequence[Sequence[Plane]],
    kernel: Psf,
    stated: Sequence[Noise] | None,
    *,
    trust_kernel: bool,
    has_highlights: bool = False,
    is_blind: bool = False,
) -> Examination:
    """Check the kernel against some samples of each band, and estimate the noise."""
    trust_kernel = trust_kernel or kernel.ndim != 2 or kernel.size == 1
    if stated is not None and trust_kernel:
        return Examination(kernel, stated)
    if kernel.ndim == 3:
        return Examination(kernel, [_in_volume(samples, kernel) for samples in by_band])
    blocks = list(map(blocks_of, by_band))
    found = [b and evidence(b, kernel) for b in blocks]
    # The lower median: a band with little detail cannot speak for the kernel.
    narrowing = 1.0 if trust_kernel else sorted(map(_narrowing, blocks, found))[(len(blocks) - 1) // 2]
    if has_highlights and kernel.ndim == 2:
        # Their clipped edges, at a level of 1, are sharper than any kernel, and so prove nothing.
        # Under a kernel that was found they would also pass for noise.
        masked = [[np.where(ndimage.maximum_filter(x >= 1, 7), np.nan, x) for x in own] for own in by_band]
        between = list(map(blocks_of, masked))
        shown = [b and evidence(b, kernel) for b in between]
        narrowing = narrowing if any(x and _is_too_wide(_read(x)) for x in shown) else 1.0
        if is_blind:
            by_band, blocks, found = masked, between, shown
    if narrowing < 1:
        kernel = kernels.narrowed(kernel, narrowing)
        found = [b and evidence(b, kernel) for b in blocks]
    if stated is not None:
        return Examination(kernel, list(map(_with_spectrum, stated, blocks, found)))
    noises = list(map(_estimate, by_band, blocks, found))
    if kernel.size == 1 and narrowing < 1:
        noises = list(map(_without_texture, noises, by_band))
    elif is_undersampled(kernel):
        noises = list(map(_within_quietest, noises, blocks))
    return Examination(kernel, noises)


def _with_spectrum(stated: Noise, blocks: Blocks | None, found: Evidence | None) -> Noise:
    """A level well above the noise that shows allows for the kernel's errors, which are not white."""
    if (
        blocks is None
        or found is None
        or stated.gain
        or not stated.read
        or isinstance(stated, CorrelatedNoise)
    ):
        return stated
    share = float(_noise(blocks, found).variance(blocks.level.mean())) / stated.read**2
    if share > 0.5:
        return stated
    return CorrelatedNoise(
        stated.read, spectrum=NoiseSpectrum(0.0, math.log(share + 0.01) / 4, (1 - share) * 2 / 3)
    )


def _without_texture(noise: Noise, samples: Sequence[Plane]) -> Noise:
    """Unblurred texture can pass for correlated noise, and smoothing it is worse than leaving some noise."""
    if spectrum_of(noise).fine < _RESAMPLED:
        return noise
    return Noise(min(typical(noise, samples), noise_of_blocks(samples)))


def _within_quietest(noise: Noise, blocks: Blocks | None) -> Noise:
    """A slight blur empties no frequency of detail, so only the quietest blocks bound the noise."""
    if blocks is None or spectrum_of(noise).fine < _RESAMPLED:
        return noise
    share = float(np.clip(_UNEVEN * quietest_share(blocks, noise), _LEAST_SHARE, 1))
    return dataclasses.replace(noise, read=noise.read * math.sqrt(share), gain=noise.gain * share)


def without_aliasing(noise: Noise, samples: Sequence[Plane]) -> Noise:
    """In a downsampled image, detail looks like correlated noise, and stars like a flood of photons."""
    steps = np.abs(sorted_values([np.diff(sample) for sample in samples]))
    # Most neighbours differ by at least the noise, and a few stars do not move the median.
    most = float(np.median(steps)) / 0.954 if steps.size else 0.0
    if 0 < 3 * most < max(noise.read, noise.gain / 2):
        return Noise(most)
    return noise if noise.gain else _without_texture(noise, samples)


def typical_intensity(noise: Noise, samples: Sequence[Plane], ceiling: float = math.inf) -> float:
    """The level whose noise stands for an image's, counting none beyond a ceiling."""
    values = np.minimum(sorted_values(samples), ceiling) if noise.gain else np.zeros(0)
    return float(typical_level(values)) if values.size else 0.0


def typical(noise: Noise, samples: Sequence[Plane]) -> float:
    """The standard deviation that stands for an image."""
    return math.sqrt(noise.variance(typical_intensity(noise, samples)))


def plane_noise(samples: Sequence[Plane], kernel: Psf) -> tuple[float, NoiseSpectrum]:
    """The typical level and the spectrum of the noise in a mixture of bands."""
    (noise,) = examine([samples], kernel, None, trust_kernel=True).noises
    return typical(noise, samples), spectrum_of(noise)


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
