"""What scientific detectors and sharp textures add to the captures, for the network that estimates noise."""

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from nlrd_jax import Noise, kernels
from nlrd_jax._capture.tone_curves import ToneCurve
from training.captures import Capture, compressed, filtered, gaussian_response, on_dark_ground, transfer
from training.degradations import log_uniform
from training.pictures import texture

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


def instrument(picture, rng, kernel=None):
    """Counted photons, few or many. The optics blur the scene whether or not a kernel is stated."""
    light = np.rot90(picture @ rng.dirichlet(np.ones(3)), rng.integers(4))[None].clip(0)
    light = [on_dark_ground(light, rng), 255 * (light / 255) ** rng.uniform(1, 4)][rng.integers(2)]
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


def sharp_scene(picture, rng, kernel=None):
    """Texture or a crowd of points is nearly all there is to see, since the noise is slight."""
    clean = np.rot90(picture @ rng.dirichlet(np.ones(3)), rng.integers(4))[None]
    curve, stated = Noise(log_uniform(rng, 0.4, 12)), NO_BLUR
    blurred = clean
    if kernel is not None or rng.uniform() < 0.15:
        is_star = rng.uniform(size=clean.shape) < log_uniform(rng, 0.005, 0.3)
        psf = kernels.gaussian(rng.uniform(0.6, 1.8))
        clean = is_star * rng.pareto(rng.uniform(0.8, 2.5), clean.shape)
        blurred, stated = filtered(clean, transfer(psf, clean.shape)), NO_BLUR if kernel is None else psf
        blurred = blurred.clip(0) * log_uniform(rng, 10, 150) / np.quantile(blurred, 0.97)
        clean, curve = blurred, Noise(curve.read, rng.choice([0, curve.read * log_uniform(rng, 0.003, 0.1)]))
    noise = np.sqrt(curve.variance(blurred)) * rng.standard_normal(clean.shape)
    return Capture(blurred + noise, clean, stated, noise, 0 * noise, curve, True)


def developed(picture, rng, kernel=None):
    """A photograph whose tone curve has been undone, so that its noise rises with the light."""
    curve, kernel = ToneCurve("srgb"), NO_BLUR if kernel is None else kernel
    light = curve.decode(np.rot90(np.moveaxis(picture, -1, 0), rng.integers(4), (1, 2)).astype(float))
    blurred = filtered(light, transfer(kernel, light.shape))
    observed = rng.normal(curve.encode(blurred), log_uniform(rng, 0.6, 6)).round().clip(0, 255)
    observed = compressed(observed, rng.uniform(70, 98), rng) if rng.uniform() < 0.5 else observed
    mixture = np.eye(3)[rng.integers(3)] if rng.uniform() < 0.5 else np.ones(3) / 3
    observed, light, blurred = (
        np.tensordot(mixture, x, 1)[None] for x in (curve.decode(observed), light, blurred)
    )
    return Capture(observed, light, kernel, observed - blurred, 0 * light, Noise(1, 1), False)


def fibres(side, rng):
    """Straw, fur or a weave: strands that lie over one another."""
    sheet = Image.new("L", (3 * side,) * 2, 128)
    pen, heading, disorder = ImageDraw.Draw(sheet), rng.uniform(0, np.pi), log_uniform(rng, 0.05, 2)
    length, width = log_uniform(rng, 6, 150), log_uniform(rng, 2, 10)
    for _ in range(int(min(25 * side**2 / (length * width), 2500))):
        start = complex(*rng.uniform(0, 3 * side, 2))
        end = start + length * np.exp(1j * rng.normal(heading, disorder))
        pen.line([start.real, start.imag, end.real, end.imag], int(rng.integers(256)), round(width))
    return np.asarray(sheet.reduce(3), float)


def even_texture(picture, rng):
    """A bold texture with no quiet place, and no blur that anyone has stated."""
    kind, side = rng.uniform(), len(picture)
    gray = fibres(side, rng) if kind < 0.35 else (texture(rng, side) if kind < 0.8 else picture).mean(-1)
    gray = filtered(gray, gaussian_response(rng.uniform(0, 1.1), gray.shape))
    clean = rng.uniform(90, 160) + (gray - gray.mean())[None] * log_uniform(rng, 20, 70) / (gray.std() + 1)
    curve = Noise(log_uniform(rng, 0.5, 10))
    noise = curve.read * rng.standard_normal(clean.shape)
    observed = np.round(clean + noise).clip(0, 255) if rng.uniform() < 0.5 else clean + noise
    return Capture(observed, clean, NO_BLUR, noise, 0 * noise, curve, True)
