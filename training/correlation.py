"""The filters that make real noise correlated. Each is an amplitude response, in the layout of `rfft2`."""

import numpy as np
from scipy import fft

from nlrd_jax.physics import _spectra
from training.degradations import log_uniform


def frequencies(shape):
    return fft.fftfreq(shape[-2])[:, None], fft.rfftfreq(shape[-1])


def filtered(x, response):
    return fft.irfft2(fft.rfft2(x) * response, x.shape[-2:])


def gaussian_response(sigma, shape):
    return np.exp(-2 * (np.pi * sigma) ** 2 * sum(nu**2 for nu in frequencies(shape)))


def resampling(shape, rng):
    """The response of a smoothing, of a shift by linear interpolation, or of an enlargement."""
    kind, (down, across) = rng.uniform(), frequencies(shape)
    if kind < 0.3:
        return gaussian_response(rng.uniform(0.3, 1.2), shape)
    if kind < 0.6:
        a, b = rng.uniform(0.1, 0.5, 2) if rng.uniform() < 0.7 else (0.5, 0.5)
        return np.abs((1 - a + a * np.exp(2j * np.pi * down)) * (1 - b + b * np.exp(2j * np.pi * across)))
    factor, order = log_uniform(rng, 1.2, 3.2), rng.choice([3, 5, 8])
    return 1 / ((1 + np.abs(2 * factor * down) ** order) * (1 + np.abs(2 * factor * across) ** order))


def low_pass(shape, rng):
    """An intensifier, a film's grain, a slow amplifier or a camera's smoothing. Some have a direction."""
    down, across = (np.sin(np.pi * nu) / 2.7 if rng.uniform() < 0.3 else nu for nu in frequencies(shape))
    stretch = np.exp(rng.normal(0, rng.choice([0.05, 0.2, 0.9], p=[0.55, 0.25, 0.2])))
    turn = rng.uniform(0, np.pi) * (rng.uniform() < 0.25)
    along, athwart = down * np.cos(turn) + across * np.sin(turn), across * np.cos(turn) - down * np.sin(turn)
    radius = np.hypot(along * stretch, athwart / stretch) / log_uniform(rng, 0.11, 0.55)
    if rng.uniform() < 0.3:
        return (1 + radius**2) ** -rng.uniform(0.5, 1.5)
    return np.exp(-(radius ** log_uniform(rng, 1.3, 6)) / 2)


def processing(shape, rng):
    """The response that acts on the noise, and often on the scene too."""
    response = resampling(shape, rng) if rng.uniform() < 0.25 else low_pass(shape, rng)
    if rng.uniform() < 0.15:
        response = response * (1 + rng.uniform(0, 2) * (1 - gaussian_response(rng.uniform(0.7, 2), shape)))
    return response


def with_other_sources(response, shape, rng):
    """The response of the whole noise, which may also have a white part, mottling and banding."""
    power = response**2 + log_uniform(rng, 1e-3, 0.5) * (rng.uniform() < 0.65)
    if rng.uniform() < 0.25:
        power = power + log_uniform(rng, 0.2, 3) * gaussian_response(log_uniform(rng, 1, 3), shape) ** 2
    if rng.uniform() < 0.08:
        power = power + log_uniform(rng, 0.5, 8) * np.exp(
            -((frequencies(shape)[rng.integers(2)] / 0.02) ** 2)
        )
    return np.sqrt(power)


def correlated(noise, response):
    """White noise through a filter, with the variance that it had."""
    return filtered(noise, response / np.sqrt(np.mean(response**2)))


def as_spectrum(response, shape):
    """The `Noise.spectrum` that a response gives."""
    power = np.abs(fft.fft2(fft.irfft2(response, shape[-2:]))) ** 2
    return _spectra.normalised(power, (_spectra.SIDE,) * 2)


def misjudged(spectrum, error, rng):
    """A spectrum as an estimate gives it: smoothly wrong, by about this share. None is white."""
    spectrum = _spectra.normalised(spectrum, (_spectra.SIDE,) * 2)
    knots = rng.normal(0, error, 5) * [2, 1.3, 0.8, 0.8, 1.2]
    radial = np.interp(_spectra.radii(spectrum.shape), [0, 0.1, 0.22, 0.4, 0.7], knots)
    waves = np.cos(2 * np.pi * fft.fftfreq(_spectra.SIDE))
    return spectrum * np.exp(radial + rng.normal(0, error / 3) * (waves[:, None] - waves))
