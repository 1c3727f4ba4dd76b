"""What scientific detectors and sharp textures add to the captures."""

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from nlrd_jax import Noise, degrade, kernels
from nlrd_jax._capture.tone_curves import ToneCurve
from training.captures import Capture, compressed, on_dark_ground, transfer
from training.correlation import (
    as_spectrum,
    correlated,
    filtered,
    gaussian_response,
    processing,
    with_other_sources,
)
from training.degradations import log_uniform, some_blur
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
    light = on_dark_ground(light, rng) if rng.uniform() < 0.3 else 255 * (light / 255) ** rng.uniform(1, 3)
    if kernel is None:
        kernel, light = NO_BLUR, filtered(light, gaussian_response(rng.uniform(0.3, 2.4), light.shape))
    blurred = filtered(light, transfer(kernel, light.shape)).clip(0)
    gain = (np.quantile(blurred, 0.99) + 5) / log_uniform(rng, 2, rng.choice([80, 3000]))
    dark = log_uniform(rng, 0.01, 300) * rng.integers(2)
    # A multiplier gives each photon a pulse of another height.
    excess, read = rng.choice([0, rng.uniform(0.2, 1)]), gain * log_uniform(rng, 0.05, 4)
    counts = rng.poisson(blurred / gain + dark)
    pulses = rng.gamma(counts / excess, excess) if excess else counts
    noise = gain * (pulses - dark) - blurred + read * rng.standard_normal(light.shape)
    curve = Noise(np.sqrt(read**2 + gain**2 * dark * (1 + excess)), gain * (1 + excess))
    if rng.uniform() < 0.4:
        noise = correlated(noise, with_other_sources(processing(noise.shape, rng), noise.shape, rng))
    elif rng.uniform() < 0.7:
        noise = along_lines(noise, rng)
    if rng.uniform() < 0.25:
        noise = noise + fixed_pattern(blurred, curve.read, rng)
    observed, step = blurred + noise, np.sqrt(curve.variance(blurred.mean())) * log_uniform(rng, 0.03, 0.7)
    observed = step * np.round(observed / step)
    noise = observed - blurred
    if rng.uniform() < 0.2:
        observed = np.minimum(observed, np.quantile(observed, rng.uniform(0.98, 1)))
    return Capture(observed, light, kernel, noise, 0 * noise, curve, False)


def high_range(picture, rng, kernel=None):
    """Linear intensity, with a window or some specks that are far brighter than all the rest."""
    light = 255 * (np.rot90(picture @ rng.dirichlet(np.ones(3)), rng.integers(4))[None].clip(0) / 255) ** 2.2
    side, kernel = len(picture), NO_BLUR if kernel is None else kernel
    if rng.uniform() < 0.6:
        (top, left), (rows, columns) = rng.integers(side * 3 // 4, size=2), rng.integers(4, side * 2 // 3, 2)
        light[:, top : top + rows, left : left + columns] *= log_uniform(rng, 4, 200)
    else:
        places = rng.integers(side, size=(2, rng.integers(1, 30)))
        light[0, *places] += 255 * np.exp(rng.uniform(0, np.log(400), places.shape[1]))
    blurred, gain = filtered(light, transfer(kernel, light.shape)).clip(0), 255 / log_uniform(rng, 30, 3000)
    curve = Noise(gain * log_uniform(rng, 0.1, 4), gain)
    noise = degrade(blurred, None, noise=curve, seed=rng) - blurred
    return Capture(blurred + noise, light, kernel, noise, 0 * noise, curve, True)


def slight_blur(rng):
    """Optics that empty no frequency, as a satellite's."""
    return (
        kernels.from_mtf(rng.uniform(0.12, 0.5))
        if rng.uniform() < 0.5
        else kernels.gaussian(rng.uniform(0.4, 0.8))
    )


def sharp_scene(picture, rng, kernel=NO_BLUR):
    """Texture is nearly all there is to see, since the noise is slight."""
    clean = np.rot90(picture @ rng.dirichlet(np.ones(3)), rng.integers(4))[None]
    curve = Noise(log_uniform(rng, 0.4, 12) if rng.uniform() < 0.8 else log_uniform(rng, 0.01, 0.5))
    noise = curve.read * rng.standard_normal(clean.shape)
    return Capture(
        filtered(clean, transfer(kernel, clean.shape)) + noise, clean, kernel, noise, 0 * noise, curve, True
    )


def crowded_field(picture, rng):
    """So many stars that there is no empty sky. The PSF is often stated."""
    shape, psf = (1, *picture.shape[:2]), kernels.gaussian(log_uniform(rng, 0.4, 2))
    clean = (rng.uniform(size=shape) < log_uniform(rng, 0.003, 0.4)) * rng.pareto(
        rng.uniform(0.8, 2.5), shape
    )
    blurred = filtered(clean, transfer(psf, shape)).clip(0)
    blurred *= log_uniform(rng, 10, 150) / (np.quantile(blurred, 0.97) + 0.05 * blurred.mean())
    read, grain, spectrum = log_uniform(rng, 0.4, 12), rng.standard_normal(shape), None
    if rng.uniform() < 0.25:
        response = with_other_sources(processing(shape, rng), shape, rng)
        grain, spectrum = correlated(grain, response), as_spectrum(response, shape)
    curve = Noise(read, rng.choice([0, read * log_uniform(rng, 0.003, 0.3)]), 0, spectrum)
    noise = np.sqrt(curve.variance(blurred)) * grain
    return Capture(
        blurred + noise, blurred, psf if rng.uniform() < 0.65 else NO_BLUR, noise, 0 * noise, curve, True
    )


def compressed_shake(picture, rng):
    """A camera's JPEG of a streak or a shake, which blurred the light before the tone curve."""
    clean = np.rot90(np.moveaxis(picture, -1, 0), rng.integers(4), (1, 2)).astype(float).clip(0)
    kernel = (
        kernels.motion(rng.uniform(5, 35), rng.uniform(0, 180)) if rng.uniform() < 0.6 else some_blur(rng)
    )
    power, otf = rng.choice([1, rng.uniform(1.3, 2.4)]), transfer(kernel, clean.shape)
    blurred = filtered(clean**power, otf).clip(0) ** (1 / power)
    observed = rng.normal(blurred, log_uniform(rng, 0.3, 4))
    if rng.uniform() < 0.4:
        sharpening = 1 + rng.uniform(0, 1) * (1 - gaussian_response(rng.uniform(0.6, 1.5), clean.shape))
        observed, blurred, clean = (filtered(x, sharpening) for x in (observed, blurred, clean))
    observed = compressed(observed, rng.uniform(35, 95), rng)
    images = [x.mean(0)[None] for x in (observed, clean, observed - blurred, blurred - filtered(clean, otf))]
    return Capture(*images[:2], kernel, *images[2:], Noise(1), False)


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


def even_texture(picture, rng, kernel=NO_BLUR):
    """A bold texture with no quiet place, under little blur or none."""
    kind, side = rng.uniform(), len(picture)
    gray = fibres(side, rng) if kind < 0.35 else (texture(rng, side) if kind < 0.8 else picture).mean(-1)
    gray = filtered(gray, gaussian_response(rng.uniform(0, 1.1), gray.shape))
    clean = rng.uniform(90, 160) + (gray - gray.mean())[None] * log_uniform(rng, 20, 70) / (gray.std() + 1)
    curve = Noise(log_uniform(rng, 0.5, 10))
    noise = curve.read * rng.standard_normal(clean.shape)
    observed = filtered(clean, transfer(kernel, clean.shape)) + noise
    observed = np.round(observed).clip(0, 255) if rng.uniform() < 0.5 else observed
    return Capture(observed, clean, kernel, noise, 0 * noise, curve, True)
