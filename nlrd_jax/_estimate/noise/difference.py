"""Measuring noise from the difference of two shots, in which the scene cancels."""

import dataclasses
import functools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from nlrd_jax._estimate.noise.block_spectra import variance_line
from nlrd_jax._estimate.registration import bridged
from nlrd_jax._numerics.shapes import Plane
from nlrd_jax.physics import _spectra
from nlrd_jax.physics._noise import Noise

_FEWEST, _MOST = 4, 4000
# A block whose variance is this many times the expected one holds something that moved.
_MOVED = 2.5


def _blocks(image: Plane, sides: list[int]) -> np.ndarray:
    spacing = max((image.size / math.prod(sides) / _MOST) ** (1 / image.ndim), 0.5)
    windows = sliding_window_view(image, sides)[*(slice(None, None, math.ceil(spacing * n)) for n in sides)]
    return windows.reshape(-1, *sides)


def _of_blocks(noise: Plane, image: Plane) -> Noise | None:
    sides, axes = [min(n, _spectra.SIDE) for n in image.shape], tuple(range(1, image.ndim + 1))
    differences, means = (_blocks(x + 0 * y, sides) for x, y in ((noise, image), (image, noise)))
    is_varied = np.ptp(differences, axes) > 0  # false for NaN too
    if np.count_nonzero(is_varied) < _FEWEST:
        return None
    # Each block keeps its own mean, which is the noise at the lowest frequencies.
    differences, levels = differences[is_varied], means[is_varied].mean(axes)
    differences -= np.median(differences.mean(axes))
    energies, lowest = np.mean(differences**2, axes), float(levels.min())
    dark, gain = variance_line(energies, levels - lowest)
    expected = dark + gain * (levels - lowest)
    is_still = energies < _MOVED * expected
    taper = functools.reduce(np.multiply.outer, [np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in sides])
    power = np.abs(fft.fftn(differences[is_still] * taper, axes=axes)) ** 2
    spectrum = np.tensordot(1 / expected[is_still], power, 1)
    return Noise(math.sqrt(dark), gain, lowest if gain else 0, spectrum / spectrum.mean())


def of_two_shots(first: Plane, second: Plane) -> Noise:
    """The noise of one shot, with its spectrum along every axis. They are aligned, and NaN is unobserved."""
    if (found := _of_blocks((first - second) / math.sqrt(2), (first + second) / 2)) is None:
        raise ValueError(
            "the two shots are equal, or share too few whole blocks of 16 pixels a side; give two separate "
            "exposures, with few gaps"
        )
    return found


def of_noise_sample(noise: Plane, image: Plane) -> Noise | None:
    """The noise of an image, from a sample of that noise alone. It is None if the sample shows none."""
    if found := _of_blocks(bridged(noise), bridged(image)):
        return dataclasses.replace(found, spectrum=_spectra.shrunk(np.maximum(found.spectrum, 1e-4)))  # type: ignore[arg-type]
    return Noise(np.nanstd(noise)) if np.any(abs(noise) > 0) else None
