"""Choosing the mixtures of a scene's bands, and measuring the noise and the contrast of each."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import fft

from nlrd_jax._capture.record import Capture, Planes
from nlrd_jax._capture.units import (
    Units,
    plane_noise,
    plane_spectra,
    plane_variance,
    typical_variance,
    units_of,
)
from nlrd_jax._estimate.noise import estimator
from nlrd_jax._estimate.noise.difference import of_noise_sample
from nlrd_jax._estimate.noise.white import sorted_values
from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.shapes import Bands, PerBand
from nlrd_jax.physics import _spectra
from nlrd_jax.physics._noise import Noise
from nlrd_jax.physics._operator import on_data_grid

# A plane with under this share of the first one's detail is colour, which the first can steer.
_STEERED, _BLANK = 0.15, 3e-4
# No plane has less than this share of the noise that independent bands would leave in it.
_LEAST_SHARE = 0.1
# The factor by which the planes' noise and the bands' may differ in all, since both are estimates.
_MOST_EXCESS = 1.12
# Chroma with under this power at high frequencies, in squared levels, holds only the errors of rounding.
_ROUNDING, _HIGH = 0.5, 0.3
# In a picture of fewer pixels, a second program takes longer to compile than half the size saves.
_WORTH_HALVING = 500_000


def is_subsampled(samples: Sequence[Bands]) -> bool:
    """Whether these stored values are of a large photograph with no fine detail in its chroma."""
    if sum(x[0].size for x in samples) < _WORTH_HALVING or samples[0].shape[:-2] != (3,):
        return False
    powers = []
    for sample in [x for x in samples if min(x.shape[1:]) > _spectra.SIDE and np.isfinite(x).all()][:8]:
        # Outliers have been interpolated.
        if np.mean(sample[:, ::8] % 1 == 0) < 0.9:
            return False
        window = np.outer(*map(np.hanning, sample.shape[1:]))
        chroma = (window * (sample - sample.mean(0))).astype(np.float32)
        is_high = np.maximum(*map(abs, spectral.frequencies(window.shape))) > 2 * np.pi * _HIGH
        powers.append(np.mean(abs(fft.rfft2(chroma)[:, is_high]) ** 2) * 3 / 2 / np.sum(window**2))
    return bool(powers) and bool(np.mean(powers) < _ROUNDING)


def separate_planes(count: int) -> Planes:
    """Each band as it is, with white noise."""
    return Planes(np.eye(count), np.ones(count), np.ones((count, 1)), np.zeros(count), np.ones(count))


def principal_axes(samples: list[Bands]) -> tuple[Float[np.ndarray, "bands bands"], PerBand]:
    """Directions in which the bands' detail is uncorrelated, luminance first, and its variance in each."""
    bands = len(samples[0])
    covariance, count = np.zeros((bands, bands)), 1
    for sample in samples:
        coarse = sample[:, *[slice(None, None, 3)] * (sample.ndim - 1)]
        for axis in range(1, sample.ndim):
            detail = np.diff(coarse, axis=axis).reshape(bands, -1)
            detail = detail[:, np.isfinite(detail).all(0)]
            covariance, count = covariance + np.einsum("ai,bi->ab", detail, detail), count + detail.shape[1]
    variances, axes = np.linalg.eigh(covariance / (2 * count))
    axes = axes.T[::-1]
    return axes * np.sign(np.take_along_axis(axes, np.abs(axes).argmax(1)[:, None], 1)), variances[::-1]


def _with_noises(capture: Capture, units: Units, noises: Sequence[Noise], mixed: list[Bands]) -> Planes:
    """The planes, with the noise that each shows. A camera's processing shares noise among the bands."""
    pairs = zip(noises, zip(*mixed, strict=True), strict=True)
    levels = np.sqrt([noise.variance(estimator.typical_intensity(noise, own)) for noise, own in pairs])
    expected = np.sqrt(plane_variance(units, typical_variance(capture, units)))
    ratios = np.maximum(levels / expected, _LEAST_SHARE)
    if all(_spectra.is_white(x.spectrum) for x in noises[1:]) and ratios[1:].min() > _LEAST_SHARE:
        # White noise in chroma is the same in luminance, where texture would inflate its estimate.
        ratios[0] = min(ratios[0], ratios[1:].mean())
    # A rotation keeps the total variance, so much excess over that of the bands is texture.
    ratios /= max(np.linalg.norm(ratios * expected) / np.linalg.norm(expected) / _MOST_EXCESS, 1)
    shared = np.asarray(plane_spectra(capture, units))
    spectra = np.array([_spectra.normalised(x.spectrum, shared.shape[1:]) for x in noises])
    return capture.planes._replace(noise=ratios, spectrum=spectra / shared)


def with_noise_sample(capture: Capture, noise: Bands, image: Bands) -> Capture:
    """The capture, with the noise of each plane measured in a sample of the image's noise alone."""
    units = units_of(capture)
    mixed, moved = (np.asarray(units.to_planes(units.to_gray(x))) for x in (image, image + noise))
    noises = [of_noise_sample(*pair) or Noise(0) for pair in zip(moved - mixed, mixed, strict=True)]
    if not any(x.read for x in noises):
        return capture
    return dataclasses.replace(capture, planes=_with_noises(capture, units, noises, [mixed]))


def with_planes(capture: Capture, raw: list[Bands], misfit: float | None, is_photograph: bool) -> Capture:
    """The capture with its planes, and with the kernel's error that they show.

    Args:
        raw: Samples of the scene.
        misfit: That of the first band's `Estimate`, or None if the noise was stated.
    """
    units, count, characters = units_of(capture), len(capture.noise), capture.characters
    gray, guidance = [units.to_gray(sample) for sample in raw], np.ones(count)
    is_empty = ~np.any([np.isfinite(sample).reshape(count, -1).any(1) for sample in gray], 0)
    for sample in gray:
        sample[is_empty] = 0
    if count > 1:
        rotation, detail = principal_axes(gray)
        units = units._replace(rotation=rotation)
        # A plane with no detail at all must not be given any.
        guidance = np.sqrt(np.clip(detail / (_BLANK * detail[0] + 1e-300), 0, 1))
        # Other bands mean something of their own, however little detail they have.
        leading = (
            count
            if not is_photograph
            else max(int(np.count_nonzero(detail - units.noise**2 > _STEERED * detail[0])), 1)
        )
        characters = tuple(x._replace(steered=index >= leading) for index, x in enumerate(characters))
    mixed, planes = [np.asarray(units.to_planes(sample)) for sample in gray], capture.planes
    if misfit is not None and count > 1:
        kernel = np.asarray(on_data_grid(capture.operator))
        found = [estimator.estimate(samples, kernel) for samples in zip(*mixed, strict=True)]
        planes, misfit = _with_noises(capture, units, [x.noise for x in found], mixed), found[0].misfit
    values = [sorted_values(samples) for samples in zip(*mixed, strict=True)]
    contrast = np.array([np.ptp(np.quantile(x, [0.1, 0.9])) if x.size else 0 for x in values])
    planes = planes._replace(rotation=units.rotation, contrast=contrast / units.noise, guidance=guidance)
    capture = dataclasses.replace(capture, planes=planes, characters=characters)
    if not (misfit and contrast[0]):
        return capture
    return dataclasses.replace(
        capture, kernel_error=float(misfit * plane_noise(capture, units).level[0] / contrast[0])
    )
