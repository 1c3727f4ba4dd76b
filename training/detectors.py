"""What scientific detectors and sharp textures add to the captures, for the network that estimates noise."""

import numpy as np
from scipy import ndimage

from nlrd_jax import Noise
from training.captures import Capture, filtered, gaussian_response, on_dark_ground, transfer
from training.degradations import log_uniform, random_kernel

NO_BLUR = np.ones((1, 1))


def along_lines(noise, rng):
    """The same variance, shared between neighbours: a slow amplifier, or charge that leaks down a column."""
    for axis in (-1, -2):
        if rng.uniform() < 0.55:
            memory = rng.uniform(0.05, 0.7)
            taps = memory ** np.arange(rng.choice([2, 2, 7]))
            noise = ndimage.convolve1d(noise, taps / np.linalg.norm(taps), axis, mode="wrap")
    return noise


def fixed_pattern(signal, sigma, rng):
    """Each line has an offset of its own, and each pixel a gain."""
    lines = rng.standard_normal(signal.shape[-1])
    lines = lines[None, None] if rng.uniform() < 0.5 else lines[None, :, None]
    return sigma * rng.uniform(0, 0.4) * lines + signal * rng.normal(0, rng.uniform(0, 0.015), signal.shape)


def instrument(picture, rng):
    """Counted photons, from a few to very many. The optics blur the scene whether or not a kernel is stated."""
    light = np.rot90(picture @ rng.dirichlet(np.ones(3)), rng.integers(4))[None].clip(0)
    light = [on_dark_ground(light, rng), 255 * (light / 255) ** rng.uniform(1, 4)][rng.integers(2)]
    kernel = random_kernel(rng) if rng.uniform() < 0.35 else None
    if kernel is None:
        kernel, light = NO_BLUR, filtered(light, gaussian_response(rng.uniform(0, 2.2), light.shape))
    blurred = filtered(light, transfer(kernel, light.shape)).clip(0)
    gain, dark = 255 / log_uniform(rng, 4, 3000), log_uniform(rng, 0.01, 300) * rng.integers(2)
    # A multiplier gives each photon a pulse of another height.
    excess, read = rng.choice([0, rng.uniform(0.2, 1)]), gain * log_uniform(rng, 0.05, 4)
    counts = rng.poisson(blurred / gain + dark)
    pulses = rng.gamma(counts / excess, excess) if excess else counts
    noise = gain * (pulses - dark) - blurred + read * rng.standard_normal(light.shape)
    curve = Noise(np.sqrt(read**2 + gain**2 * dark * (1 + excess)), gain * (1 + excess))
    noise = along_lines(noise, rng)
    if rng.uniform() < 0.25:
        noise = noise + fixed_pattern(blurred, curve.read, rng)
    observed, step = blurred + noise, np.sqrt(curve.variance(blurred.mean())) * log_uniform(rng, 0.03, 0.7)
    observed = step * np.round(observed / step)
    noise = observed - blurred
    if rng.uniform() < 0.2:
        observed = np.minimum(observed, np.quantile(observed, rng.uniform(0.98, 1)))
    return Capture(observed, light, kernel, noise, 0 * noise, curve, False)


def sharp_scene(picture, rng):
    """No blur and little noise, so that texture or a crowd of points is nearly all there is to see."""
    clean = np.rot90(picture @ rng.dirichlet(np.ones(3)), rng.integers(4))[None]
    if rng.uniform() < 0.2:
        points = rng.pareto(rng.uniform(1, 2.5), clean.shape) * (
            rng.uniform(size=clean.shape) < log_uniform(rng, 0.005, 0.2)
        )
        clean = filtered(points, gaussian_response(rng.uniform(0.7, 1.6), clean.shape))
        clean = clean * 100 / np.quantile(clean, 0.97)
    curve = Noise(log_uniform(rng, 0.4, 12))
    noise = curve.read * rng.standard_normal(clean.shape)
    return Capture(clean + noise, clean, NO_BLUR, noise, 0 * noise, curve, True)
