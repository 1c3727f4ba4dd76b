"""Generated specimens, as a fluorescence microscope records them. Values are in photons."""

import functools

import numpy as np
from scipy import fft, ndimage

from nlrd_jax import Noise, kernels
from training.correlation import as_spectrum, correlated, processing, with_other_sources
from training.degradations import log_uniform

# Numerical apertures, and the refractive indices that go with them.
OBJECTIVES = [(0.75, 1.0), (1.0, 1.33), (1.2, 1.33), (1.25, 1.515), (1.42, 1.515)]


def softened(x, widths):
    return fft.irfftn(ndimage.fourier_gaussian(fft.rfftn(x), widths, x.shape[-1]), x.shape)


def filaments(shape, aspect, rng):
    light = np.zeros(shape, np.float32)
    for _ in range(int(log_uniform(rng, 2, 40))):
        headings = rng.normal(size=3) + np.cumsum(rng.normal(0, rng.uniform(0, 0.06), (160, 3)), 0)
        moves = headings / np.linalg.norm(headings, axis=1, keepdims=True) * aspect / 2
        places = (rng.uniform(0, shape) + np.cumsum(moves, 0))[: rng.integers(30, 160)]
        np.add.at(light, tuple((places.round().astype(int) % shape).T), rng.lognormal(0, 0.5))
    return light


def solids(shape, aspect, rng):
    """Balls, rods and boxes, of which some are hollow."""
    light = np.zeros(shape, np.float32)
    for _ in range(rng.integers(1, 7)):
        places = [(np.arange(n) + rng.uniform(0, n)) % n - n / 2 for n in shape]
        radii = (
            log_uniform(rng, 2, 12)
            * rng.lognormal(0, 0.3, 3)
            * aspect
            * rng.permutation([1, 1, rng.choice([1, 4])])
        )
        power = rng.choice([2, 2, 6])
        distance = sum(np.ix_(*(np.abs(x / r) ** power for x, r in zip(places, radii, strict=True)))) ** (
            1 / power
        )
        light += rng.lognormal(0, 0.4) * (
            (distance < 1) & (distance > rng.choice([0, rng.uniform(0.5, 0.85)]))
        )
    return light


def structure(shape, aspect, rng):
    """One kind of thing that shines, with its brightest parts near 1."""

    def field(low, high):
        values = softened(rng.standard_normal(shape, np.float32), log_uniform(rng, low, high) * aspect)
        return (values - values.mean()) / values.std()

    kind = rng.choice(6, p=[0.13, 0.22, 0.2, 0.23, 0.14, 0.08])
    if kind == 0:
        return (rng.uniform(size=shape) < log_uniform(rng, 1e-4, 5e-3)) * rng.lognormal(1.5, 0.6, shape)
    if kind == 1:
        return filaments(shape, aspect, rng)
    if kind == 2:
        light = np.exp(-(((field(4, 14) - rng.normal(0, 0.5)) / log_uniform(rng, 0.06, 0.3)) ** 2))
    elif kind == 3:
        light = field(4, 14) > rng.uniform(-0.3, 1.4)
    else:
        light = solids(shape, aspect, rng) if kind == 4 else np.exp(0.6 * field(2, 10)) / 4
    return light * np.exp(rng.uniform(0, 0.5) * field(1, 8))


@functools.cache
def microscope(number):
    """One of many PSFs, and the ratio of its pixels' width to its planes' spacing."""
    rng = np.random.default_rng(number)
    aspect, kind = log_uniform(rng, 0.25, 1), rng.uniform()
    if kind < 0.55:
        aperture, index = OBJECTIVES[rng.integers(len(OBJECTIVES))]
        pixel = rng.uniform(0.3, 0.9) * 0.26 / aperture
        kernel = kernels.widefield(
            aperture, 0.52, index, (pixel / aspect, pixel), (2 * int(rng.integers(5, 12)) + 1, 35, 35)
        )
    else:
        widths = log_uniform(rng, 0.7, 2) * np.array([max(rng.uniform(1.5, 4) * aspect, 0.7), 1, 1])
        impulse = np.pad(np.ones((1, 1, 1)), 10)
        core, haze = (ndimage.gaussian_filter(impulse, s * widths, mode="constant") for s in (1, 3))
        kernel = core + rng.choice([0, 0, rng.uniform(0, 2)]) * haze
    return kernels.normalised(kernel), aspect


@functools.cache
def hazy_microscope(number, shape):
    """A widefield PSF whose cones of haze fill the whole stack, on pixels that may be coarse."""
    rng = np.random.default_rng([number, 1])
    aspect, (aperture, index) = log_uniform(rng, 0.3, 1.2), OBJECTIVES[rng.integers(len(OBJECTIVES))]
    pixel, sides = rng.uniform(0.35, 1.1) * 0.26 / aperture, tuple(n - 1 for n in shape)
    return kernels.normalised(
        kernels.widefield(aperture, 0.52, index, (pixel / aspect, pixel), sides)
    ), aspect


def alone(light, rng):
    """One piece of a specimen, with darkness all around."""
    places = [
        np.abs((np.arange(n) - rng.normal(0.62, 0.06) * n) / (rng.uniform(0.12, 0.35) * n))
        for n in light.shape
    ]
    piece = light * (sum(np.ix_(*(x**4 for x in places))) < 1)
    return piece if piece.any() else light


def section(rng, side=160):
    """A thin slice of a specimen, as `(side, side, 3)` from 0 to 255."""
    shape, aspect = (8, side, side), np.array([0.4, 1, 1])
    light = sum(log_uniform(rng, 0.1, 1) * structure(shape, aspect, rng) for _ in range(rng.integers(1, 4)))
    light = light[: rng.integers(2, 9)].mean(0)
    light = light + rng.uniform(0, 1) * ndimage.gaussian_filter(light, rng.uniform(3, 12), mode="wrap")
    light = 255 * np.sqrt(light.clip(0) / (np.quantile(light, 0.998) + 1e-3)).clip(0, 1.2)
    return np.dstack([light] * 3).astype(np.float32)


def stack(shape, rng):
    """The stack, the specimen, the PSF as it is stated, and the noise."""
    number = int(rng.integers(200))
    kernel, ratio = hazy_microscope(number, shape) if number < 80 else microscope(number)
    aspect, light = np.array([ratio, 1, 1]), structure(shape, np.array([ratio, 1, 1]), rng)
    for _ in range(rng.choice([0, 0, 1, 2])):
        light = light + log_uniform(rng, 0.04, 1.5) * structure(shape, aspect, rng)
    is_alone = rng.uniform() < 0.25
    light = (alone(light, rng) if is_alone else light).astype(np.float32)
    light = softened(light, rng.uniform(0 if is_alone else 0.2, 1.1) * aspect**0.5)
    light = light.clip(0) + (1e-6 if is_alone else 1e-4)
    actual = kernel
    if rng.uniform() < 0.3:
        # Aberrations widen a PSF, and make it lopsided in depth.
        tilt = np.exp(rng.normal(0, 0.7) * np.linspace(-1, 1, len(kernel)))[:, None, None]
        actual = kernels.normalised(kernels.narrowed(kernel * tilt, rng.lognormal(0.02, 0.08)).clip(0))
    blurred = fft.irfftn(fft.rfftn(light) * fft.rfftn(fft.ifftshift(kernels.embedded(actual, shape))), shape)
    photons = (log_uniform(rng, 8, 2000) if rng.uniform() < 0.9 else 3e4) / np.quantile(blurred, 0.999)
    photons *= log_uniform(rng, 1, 25) if is_alone and photons * blurred.max() < 1e4 else 1
    stray, read = rng.choice([0, 0, log_uniform(rng, 0.1, 50)]), log_uniform(rng, 0.4, 5)
    observed = rng.normal(rng.poisson(photons * blurred.clip(0) + stray), read)
    spectrum = None
    if rng.uniform() < 0.35:
        response = with_other_sources(processing(shape, rng), shape, rng)
        signal = photons * blurred.clip(0) + stray
        observed, spectrum = signal + correlated(observed - signal, response), as_spectrum(response, shape)
    return observed, photons * light + stray, kernel, Noise(read, 1, 0, spectrum)
