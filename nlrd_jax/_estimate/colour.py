"""Choosing the mixtures of a scene's bands, and measuring the noise and the contrast of each."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nlrd_jax._capture.record import Capture, Planes
from nlrd_jax._capture.units import plane_variance, typical_variance, units_of
from nlrd_jax._estimate.noise import estimator as noise_estimator
from nlrd_jax._estimate.noise.white import sorted_values
from nlrd_jax._numerics.shapes import Bands, PerBand
from nlrd_jax.physics._blurs import sharpest
from nlrd_jax.physics._noise import NoiseSpectrum

# A plane with under this share of the first one's detail is colour, which the first can steer.
_STEERED, _BLANK = 0.15, 3e-4


class _PlaneNoise(NamedTuple):
    level: float
    spectrum: NoiseSpectrum


def separate_planes(count: int) -> Planes:
    """Each band as it is, with white noise."""
    return Planes(np.eye(count), np.ones(count), np.zeros((count, 3)), np.zeros(count), np.ones(count))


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


def _measured(capture: Capture, mixed: list[Bands], expected: list[_PlaneNoise]) -> list[_PlaneNoise]:
    """Noise that the bands share, as in a demosaiced or JPEG photograph, is unequal among the planes."""
    kernel, least = sharpest(capture.operator.blurs), expected[0].level / 10
    found = [noise_estimator.plane_noise(samples, kernel) for samples in zip(*mixed, strict=True)]
    planes = [_PlaneNoise(max(level, least), spectrum) for level, spectrum in found]
    if capture.contradicted is not None and kernel.size == 1:
        planes = [min(pair, key=lambda x: x.level) for pair in zip(planes, expected, strict=True)]
    first, *others = planes
    if all(x.spectrum.fine > noise_estimator.WHITE and x.level > least for x in others):
        # White noise in chroma is the same in luminance, where texture would inflate its estimate.
        first = first._replace(level=min(first.level, float(np.mean([x.level for x in others]))))
    return [first, *others]


def with_planes(
    capture: Capture, raw: list[Bands], spectra: Sequence[NoiseSpectrum], estimate: bool, is_photograph: bool
) -> Capture:
    """The capture with its planes, from samples of the scene and each band's spectrum of noise."""
    units, count, characters = units_of(capture), len(spectra), capture.characters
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
    mixed = [np.asarray(units.to_planes(sample)) for sample in gray]
    noises = [_PlaneNoise(float(units.noise) / math.sqrt(count), spectrum) for spectrum in spectra]
    noises = _measured(capture, mixed, noises) if estimate and count > 1 else noises
    values = [sorted_values(samples) for samples in zip(*mixed, strict=True)]
    planes = Planes(
        rotation=units.rotation,
        noise=np.array([x.level for x in noises])
        / np.sqrt(plane_variance(units, typical_variance(capture, units))),
        spectrum=np.array([x.spectrum for x in noises], float),
        contrast=np.array([np.ptp(np.quantile(x, [0.1, 0.9])) if x.size else 0 for x in values])
        / units.noise,
        guidance=guidance,
    )
    return dataclasses.replace(capture, planes=planes, characters=characters)
