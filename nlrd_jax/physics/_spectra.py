"""Power spectra of noise, on small grids in the order of `numpy.fft.fftn`. For NumPy's arrays and JAX's."""

import functools
from collections.abc import Sequence

import numpy as np

from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.arrays import namespace
from nlrd_jax._numerics.shapes import AnyArray, Number, Shape

# The frequencies along each axis of a measured spectrum, and of the grid on which it meets a kernel.
SIDE, _FINE_SIDE = 16, 32
WHITE = np.ones((SIDE, SIDE))
# The gradient, in gray levels a pixel, of the smooth areas where noise shows most.
_QUIET_GRADIENT = 9.0
# The relative standard deviation of a spectrum whose neighbouring pixels correlate by about 0.1.
_FLAT = 0.2
# That which an estimate of a white spectrum reaches by chance.
_BY_CHANCE = 0.08


def _along_axes(matrices: Sequence[np.ndarray], x: AnyArray) -> AnyArray:
    xp = namespace(x)
    exact = {} if xp is np else {"precision": "highest"}
    for matrix in matrices:
        x = xp.tensordot(x, matrix.astype(x.dtype), (0, 1), **exact)
    return x


def _interpolation(count: int, cycles: np.ndarray, spacing: float) -> np.ndarray:
    """From `count` frequencies to these. Where they lie further apart, it averages instead."""
    distance = np.abs((cycles[:, None] - np.fft.fftfreq(count) + 0.5) % 1 - 0.5)
    weights = np.maximum(1 - distance / max(1 / count, spacing), 0)
    return weights / weights.sum(1, keepdims=True)


def _with_axes(spectrum: AnyArray, ndim: int) -> AnyArray:
    if spectrum.ndim > ndim:
        raise ValueError(f"the noise's spectrum has {spectrum.ndim} axes; give it at most the image's {ndim}")
    return spectrum.reshape((1,) * (ndim - spectrum.ndim) + spectrum.shape)


def resampled(spectrum: AnyArray, shape: Shape) -> AnyArray:
    """The spectrum on another grid. It is constant along any leading axes that it lacks."""
    spectrum = _with_axes(spectrum, len(shape))
    if spectrum.shape == tuple(shape):
        return spectrum
    pairs = zip(spectrum.shape, shape, strict=True)
    return _along_axes([_interpolation(old, np.fft.fftfreq(new), 1 / new) for old, new in pairs], spectrum)


def normalised(spectrum: AnyArray | None, shape: Shape) -> AnyArray:
    """The spectrum on another grid, even and with a mean of 1. None is white."""
    if spectrum is None:
        return np.ones(shape)
    xp, spectrum = namespace(spectrum), resampled(spectrum, shape)
    spectrum = spectrum + xp.roll(xp.flip(spectrum), 1, tuple(range(len(shape))))
    return spectrum / spectrum.mean()


def in_plane(spectrum: AnyArray | None) -> np.ndarray:
    """The spectrum that one plane shows, on the grid of a measured one."""
    plane = spectrum if spectrum is None or spectrum.ndim < 3 else spectrum.mean(0)
    # A stated spectrum may be 0 somewhere, which no filter can whiten.
    return np.maximum(normalised(plane, WHITE.shape), 1e-6)


def common_shape(spectra: Sequence[AnyArray | None], ndim: int) -> Shape:
    """A grid that resolves all these. White and measured noise share one, and so share their programs."""
    shapes = [_with_axes(x, ndim).shape for x in spectra if x is not None]
    return tuple(min(max(sides), 4 * SIDE) for sides in zip((SIDE,) * ndim, *shapes, strict=True))


def symbol(spectrum: AnyArray, shape: Shape, scale: int = 1) -> AnyArray:
    """The spectrum in the layout of `rfftn`, for an image with `scale` pixels along each of the data's."""
    cycles = [scale * omega.ravel() / (2 * np.pi) for omega in spectral.frequencies(shape)]
    axes = zip(spectrum.shape, cycles, shape, strict=True)
    return _along_axes([_interpolation(count, x, scale / n) for count, x, n in axes], spectrum)


def radii(shape: Shape) -> np.ndarray:
    """The distance of each frequency from zero, in cycles a pixel."""
    return np.sqrt(functools.reduce(np.add.outer, [np.fft.fftfreq(n) ** 2 for n in shape]))


def kernel_power(kernel: AnyArray) -> AnyArray:
    """`|k̂|²` on the grid on which kernels and spectra meet."""
    xp = namespace(kernel)
    wraps = [np.arange(_FINE_SIDE)[:, None] == np.arange(n) % _FINE_SIDE for n in kernel.shape]
    return spectral.abs2(xp.fft.fftn(_along_axes(wraps, 1.0 * kernel)))


def wiener_weights(power: AnyArray, variance: Number) -> AnyArray:
    """How much the noise at each frequency bears on the level that a Wiener filter should assume."""
    curvature = functools.reduce(
        np.add.outer, [4 * np.sin(np.pi * np.fft.fftfreq(n)) ** 2 for n in power.shape]
    )
    inverse_prior = (curvature / _QUIET_GRADIENT**2).astype(power.dtype)
    weights = power * inverse_prior / (power + variance * inverse_prior + 1e-9) ** 3 + 1e-20
    return weights / weights.sum()


def equivalent_variance(spectrum: AnyArray, power: AnyArray) -> Number:
    """The variance of the white noise that would harm a Wiener filter as much, on the 0-255 scale.

    Args:
        spectrum: The noise's, such that its mean is the variance of a pixel.
        power: The `kernel_power`.
    """
    spectrum = resampled(spectrum, power.shape)
    variance = spectrum.mean()
    for _ in range(4):
        # The filter's error is least where this weighted mean of the spectrum equals the assumed level.
        variance = (wiener_weights(power, variance) * spectrum).sum()
    return variance


def matched_variance(spectrum: AnyArray, power: AnyArray) -> Number:
    """The variance of the white noise that would hide a point source as well: the noise under the PSF."""
    return (power * resampled(spectrum, power.shape)).sum() / power.sum()


def _unevenness(spectrum: AnyArray) -> float:
    return float(np.std(normalised(np.asarray(spectrum), tuple(min(n, SIDE // 2) for n in spectrum.shape))))


def is_white(spectrum: AnyArray | None) -> bool:
    """Whether neighbouring pixels hardly correlate."""
    return spectrum is None or _unevenness(spectrum) < _FLAT


def shrunk(spectrum: np.ndarray) -> np.ndarray:
    """An estimated spectrum, moved towards white as far as chance explains it (after James and Stein)."""
    share = 1 - (_BY_CHANCE / max(_unevenness(spectrum), _BY_CHANCE)) ** 2
    # An estimate needs no more digits, and a capture's file is smaller without them.
    return np.asarray(normalised(spectrum**share, spectrum.shape), np.float32).astype(float)
