"""Generated star fields, as a telescope records them. Values are in units of the sky's noise."""

import numpy as np
from scipy import fft

from nlrd_jax import Noise, kernels
from training.captures import transfer
from training.correlation import (
    as_spectrum,
    correlated,
    filtered,
    frequencies,
    gaussian_response,
    processing,
    with_other_sources,
)
from training.degradations import log_uniform, some_blur
from training.faults import smooth_field


def seeing(rng):
    """What draws a PSF at some multiple of its width: a Moffat profile, a ring, or an Airy pattern."""
    width, beta, kind = log_uniform(rng, 1.5, 7), log_uniform(rng, 2, 12), rng.uniform()
    stretch, turn, hole = np.exp(rng.normal(0, 0.08)), rng.uniform(0, np.pi), rng.uniform(0.4, 1.2)
    halo, fine = rng.choice([0, rng.uniform(0, 0.02)]), (np.indices((93, 93)) - 46) / 3

    def drawn(factor, error=0):
        y, x = np.tensordot([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]], fine, 1)
        radius = np.hypot(y * (stretch + error), x / (stretch + error)) / (factor * width / 2)
        radius = radius - hole * 1.5 * (kind < 0.06)
        light = (1 + radius**2 * (2 ** (1 / beta) - 1)) ** -beta + halo * (1 + radius**2 / 9) ** -2
        light = np.sinc(radius / 2.26) ** 2 / (1 + radius**2 / 3) if kind > 0.88 else light
        return kernels.normalised(light.reshape(31, 3, 31, 3).sum((1, 3)))

    return drawn


def blurs(rng):
    """The PSF as it is stated, and as it acts."""
    if rng.uniform() < 0.08:
        return (some_blur(rng),) * 2
    drawn, error = seeing(rng), rng.choice([0, 0.015, 0.03, 0.06], p=[0.2, 0.4, 0.3, 0.1])
    actual, stated = drawn(1), drawn(rng.lognormal(0, error), rng.normal(0, error / 2))
    if rng.uniform() < 0.3:
        # One that was measured is noisy, and has lost its wings.
        cut = rng.integers(3, 9)
        stated = rng.normal(stated, stated.max() * log_uniform(rng, 1e-4, 5e-3))[cut:-cut, cut:-cut].clip(0)
    return kernels.normalised(stated), actual


def stars(shape, peak, rng):
    """The spectrum of points between the pixels, with a power law of brightness."""
    count = int(log_uniform(rng, 3, 40) if rng.uniform() < 0.7 else log_uniform(rng, 40, 500))
    brightest = log_uniform(rng, 100, 2e4)
    heights = np.exp(np.log(1.5) + np.log(brightest / 1.5) * rng.uniform(size=count) ** (1 + count / 40))
    down, across = (
        np.exp(-2j * np.pi * np.outer(rng.uniform(0, n, count), nu))
        for n, nu in zip(shape, frequencies(shape), strict=True)
    )
    return (down.T * heights / peak) @ across


def galaxies(shape, rng):
    light = np.zeros(shape)
    for _ in range(rng.choice([0, 1, 2, 5])):
        y, x = (np.indices(shape) + rng.uniform(0, shape[0], (2, 1, 1))) % shape[0] - shape[0] / 2
        turn, size = rng.uniform(0, np.pi), log_uniform(rng, 0.8, 8)
        along, across = y * np.cos(turn) + x * np.sin(turn), x * np.cos(turn) - y * np.sin(turn)
        radius = np.hypot(np.hypot(along, across / rng.uniform(0.25, 1)), 0.4) / size
        arms = np.exp(rng.choice([0, 0.5]) * smooth_field(shape, rng.uniform(1, 3), rng) * np.tanh(radius))
        light += log_uniform(rng, 2, 500) * np.exp(-(radius ** rng.uniform(0.6, 1.5))) * arms
    return light


def nebula(shape, rng):
    if rng.uniform() < 0.35:
        return np.zeros(shape)
    field = smooth_field(shape, log_uniform(rng, 8, 25), rng)
    field += rng.choice([0, 0, 0.2]) * smooth_field(shape, log_uniform(rng, 1, 4), rng)
    light = np.exp(-((field / 0.2) ** 2)) if rng.uniform() < 0.1 else np.exp(field * rng.uniform(0.2, 0.8))
    return log_uniform(rng, 0.5, 30) * light


def sky(shape, finest, rng, has_stars=True):
    """The frame, the scene at the resolution aimed for, what of that is no star, the PSF and the noise."""
    stated, actual = blurs(rng)
    points, smooth = stars(shape, actual.max(), rng), galaxies(shape, rng) + nebula(shape, rng)
    if not has_stars:
        points, smooth = 0, sum(galaxies(shape, rng) for _ in range(3))
        smooth *= log_uniform(rng, 3, 100) / (np.max(smooth) + 1e-9)
    scene, otf = points + fft.rfft2(smooth), transfer(actual, shape)
    aim = np.maximum(gaussian_response(finest, shape), np.abs(otf))
    blurred, noise = (
        fft.irfft2(scene * otf, shape),
        Noise(1, log_uniform(rng, 0.005, 0.7) * (rng.uniform() < 0.9)),
    )
    grain = rng.standard_normal(shape)
    if rng.uniform() < 0.5:
        response = with_other_sources(processing(shape, rng), shape, rng)
        # Stars are drawn relative to the noise at low frequencies, since that is what hides them.
        level = np.sqrt(np.mean(response**2)) / response[0, 0] * rng.uniform(1, 1.5)
        grain = correlated(grain, response)
        noise = Noise(level, noise.gain * level**2, 0, as_spectrum(response, shape))
    grain += rng.choice([0, 0, 0, 0.2]) * rng.standard_normal(shape[1])
    observed = blurred + grain * np.sqrt(noise.variance(blurred))
    return observed, fft.irfft2(scene * aim, shape), filtered(smooth, aim), stated, noise
