"""The one estimate of an image's noise. It also notices a kernel that the data contradicts."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from nlrd_jax import kernels
from nlrd_jax._estimate.noise.block_spectra import Blocks, blocks_of, evidence
from nlrd_jax._estimate.noise.network import predict
from nlrd_jax._estimate.noise.white import least_noise, rounding_step, sorted_values, white_level
from nlrd_jax._networks.weights import load
from nlrd_jax._numerics.shapes import Plane, Psf
from nlrd_jax.physics import _spectra
from nlrd_jax.physics._noise import Noise, typical_level

# The log odds beyond which a kernel is taken to be too wide, and the blocks needed to say so.
_CONVINCED = 1.5
_BLOCKS_TO_DOUBT = 80
_NEARLY = 0.75
_FINE = 0.3  # cycles a pixel
# So little of a kernel is more likely none.
_NO_BLUR = 0.25
# A variance that rises by less than this from dark to bright is taken as constant.
_LEVEL = 1.4
# Under an exact kernel, the network finds up to about this share of the variance added by the kernel's error.
_FALSE_MISFIT = 0.25
# In fewer blocks, it finds an error in about one exact kernel out of eight.
_BLOCKS_FOR_MISFIT = 250


class Estimate(NamedTuple):
    """What some samples of one band show.

    Attributes:
        misfit: The kernel's error, as a multiple of the white noise that harms as much as `noise`.
        width: The share of the kernel's width that the samples allow.
        likely_width: The same, even if they are too few to be sure of it.
    """

    noise: Noise
    misfit: float = 0.0
    width: float = 1.0
    likely_width: float = 1.0


def _planes(samples: Sequence[Plane]) -> Sequence[Plane]:
    if samples[0].ndim < 3:
        return samples
    # The blocks of smaller planes overlap too much to be compared.
    large = [sample for sample in samples if min(sample.shape[1:]) >= 2 * _spectra.SIDE]
    return [plane for sample in large for plane in sample[:: len(samples) // 2 + 1]]


def _whole(half: np.ndarray) -> np.ndarray:
    """A spectrum in the layout of `fft2`, from that of `rfft2`."""
    half = half.reshape(_spectra.SIDE, -1)
    whole = np.hstack([half, np.roll(half[::-1, -2:0:-1], 1, 0)])
    return _spectra.shrunk(whole)


def _width(log_odds: float, width: float) -> float:
    """The sharper the picture would be, the more harm the kernel would do, and the less doubt is enough."""
    enough = np.interp(width, [_NO_BLUR, 0.65], [-_CONVINCED, _CONVINCED])
    if log_odds < enough:
        return 1.0
    return 0.0 if width < _NO_BLUR else min(width, 0.9)


def _of_blocks(blocks: Blocks, kernel: Psf) -> Estimate:
    found = evidence(blocks, kernel)
    prediction = predict(load("noise_estimator"), found.features, found.by_frequency)
    spectrum, share = np.exp(prediction.spectrum, dtype=float), float(special.expit(prediction.rising))
    # The columns of `rfft2` between the first and the last each stand for two.
    counts = np.tile(np.r_[1, [2] * (_spectra.SIDE // 2 - 1), 1], _spectra.SIDE)
    variance = found.reference * float(np.average(spectrum, weights=counts))
    dark, gain = variance * (1 - share + share * found.dark), variance * share * found.slope
    noise = Noise(math.sqrt(dark), gain, found.lowest, _whole(spectrum))
    if gain * np.ptp(blocks.level) < (_LEVEL - 1) * dark:
        noise = Noise(math.sqrt(noise.variance(blocks.level.mean())), spectrum=noise.spectrum)
    if kernel.size == 1:
        return Estimate(noise)
    excess = max(math.expm1(prediction.misfit), _FALSE_MISFIT)
    misfit = math.sqrt((excess**2 - _FALSE_MISFIT**2) / excess)
    misfit *= len(blocks.level) >= _BLOCKS_FOR_MISFIT
    width = _width(float(prediction.too_wide), float(prediction.width))
    is_sure = blocks.fine is not None and len(blocks.level) >= _BLOCKS_TO_DOUBT
    return Estimate(noise, misfit, width if is_sure else 1.0, width)


def estimate(samples: Sequence[Plane], kernel: Psf | None = None) -> Estimate:
    """The noise in some float64 pieces of one band, in which NaN is unobserved.

    A volume's is measured in its planes, and taken to be independent between them. That of a signal, or of
    an image with too few whole blocks, is taken to be white. Only a plane can speak against its kernel.
    """
    is_volume, kernel = samples[0].ndim == 3, np.ones((1, 1)) if kernel is None else kernel
    if (blocks := blocks_of(_planes(samples))) is None:
        found = Estimate(Noise(white_level(samples)))
    else:
        found = _of_blocks(
            blocks, kernels.normalised(kernels.in_focus(kernel)) if kernel.ndim == 3 else kernel
        )
        if blocks.fine is None and not (is_volume or found.noise.gain):
            # A small picture hardly tells texture from correlated noise, so white noise gets the benefit.
            if (floor := white_level(samples)) > _NEARLY * found.noise.read:
                found = found._replace(noise=Noise(floor, spectrum=_spectra.WHITE))
            # If stars lie in every block, both estimates exceed the spread of most of the pixels.
            spread = np.ptp(np.quantile(sorted_values(samples), special.ndtr([-1, 1]))) / 2
            if 0 < spread < found.noise.read / 4:
                found = found._replace(noise=Noise(spread, spectrum=_spectra.WHITE))
    read = max(found.noise.read, rounding_step(samples) / math.sqrt(12), least_noise(samples))
    noise = dataclasses.replace(found.noise, read=read)
    return Estimate(noise) if is_volume else found._replace(noise=noise)


def _of_any_scale(samples: Sequence[Plane], kernel: Psf | None) -> tuple[float, np.ndarray | None]:
    values = sorted_values(samples)
    if not values.size or values[0] == values[-1]:
        return 0.0, None
    # From about 0 to 1, squares neither overflow nor vanish.
    low, span = values[0], values[-1] - values[0]
    samples = [((sample - low) / span).clip(-1e6, 1e6) for sample in samples]
    noise, _, width, _ = estimate(samples, kernel)
    if kernel is not None and width < 1:
        noise = estimate(samples, kernels.narrowed(kernel, width)).noise
    return float(span * np.sqrt(noise.variance(np.mean((values - low) / span)))), noise.spectrum  # type: ignore[return-value]


def noise_level(samples: Sequence[Plane]) -> float:
    """The standard deviation of a pixel of mean intensity, where nothing is known of the blur."""
    return _of_any_scale(samples, None)[0]


def pixel_noise(samples: Sequence[Plane]) -> float:
    """`noise_level`, or the floor of the patches' covariance where that is the more exact.

    It is so for white noise, and for a picture whose only noise is its rounding.
    """
    level, spectrum = _of_any_scale(samples, None)
    if spectrum is None:
        return level
    floor, rounding = (
        level * white_level([x / level for x in samples]),
        rounding_step(samples) / math.sqrt(12),
    )
    return max(floor, rounding) if _spectra.is_white(spectrum) or floor < 1.1 * rounding else level


def fine_noise_level(samples: Sequence[Plane]) -> float:
    """The level of the white noise that matches it at the high frequencies, which a blur leaves to noise."""
    level, spectrum = _of_any_scale(samples, None)
    if spectrum is None:
        return level
    return level * math.sqrt(spectrum[_spectra.radii(spectrum.shape) > _FINE].mean())


def noise_spectrum(samples: Sequence[Plane], kernel: Psf) -> np.ndarray:
    """The spectrum in a plane. It is white if nothing shows."""
    spectrum = _of_any_scale(samples, kernel)[1]
    return _spectra.WHITE if spectrum is None else spectrum


def _between_highlights(samples: Sequence[Plane]) -> list[Plane]:
    return [np.where(ndimage.maximum_filter(x >= 1, 7), np.nan, x) for x in samples]


def examine(
    by_band: Sequence[Sequence[Plane]],
    kernel: Psf,
    *,
    trust_kernel: bool,
    has_highlights: bool,
    is_blind: bool,
) -> tuple[Psf, list[Estimate]]:
    """The kernel, narrowed if the samples contradict it, and each band's noise under that one.

    The clipped edges of highlights, at a level of 1, are sharper than any kernel, and so prove nothing.
    Under a kernel that was found they would also pass for noise.
    """
    has_highlights &= kernel.ndim == 2
    if has_highlights and is_blind:
        by_band = list(map(_between_highlights, by_band))
    found = [estimate(samples, kernel) for samples in by_band]
    # The lower median: a band with little detail cannot speak for the kernel.
    width = sorted(x.width for x in found)[(len(found) - 1) // 2]
    if trust_kernel or width == 1:
        return kernel, found
    clips = kernel.ndim == 2 and sum(np.count_nonzero(x >= 1) for own in by_band for x in own) > len(by_band)
    if clips and all(estimate(_between_highlights(x), kernel).likely_width == 1 for x in by_band):
        return kernel, found
    kernel = kernels.narrowed(kernel, width)
    return kernel, [estimate(samples, kernel) for samples in by_band]


def typical_intensity(noise: Noise, samples: Sequence[Plane], ceiling: float = math.inf) -> float:
    """The level whose noise stands for an image's, counting none beyond a ceiling."""
    values = np.minimum(sorted_values(samples), ceiling) if noise.gain else np.zeros(0)
    return float(typical_level(values)) if values.size else 0.0
