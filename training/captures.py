"""Pictures as instruments deliver them, each with a true account of its noise."""

import dataclasses
from typing import NamedTuple

import imagecodecs
import numpy as np
from scipy import fft, ndimage

import nlrd_jax as nlrd
from nlrd_jax import kernels
from nlrd_jax.physics import _spectra
from training.correlation import (
    correlated,
    filtered,
    gaussian_response,
    processing,
    resampling,
    with_other_sources,
)
from training.degradations import log_uniform, mismeasured, random_kernel, with_stars

KINDS = {"white": 0.45, "photons": 0.12, "resampled": 0.07, "correlated": 0.13}
KINDS |= {"mosaic": 0.04, "jpeg": 0.06, "camera": 0.13}
IN_COLOUR = ("mosaic", "jpeg", "camera")
OPPONENTS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


class Capture(NamedTuple):
    """Images are periodic, and `(bands, height, width)`.

    Attributes:
        kernel: The blur as it is stated, which may not be the one that acted.
        noise: What was added to the blurred image.
        misfit: What the stated kernel gets wrong.
        curve: How the noise's variance follows the signal, up to a factor.
        exact: Whether `curve` is the whole truth.
    """

    observed: np.ndarray
    clean: np.ndarray
    kernel: np.ndarray
    noise: np.ndarray
    misfit: np.ndarray
    curve: nlrd.Noise
    exact: bool


def transfer(kernel, shape):
    return fft.rfft2(fft.ifftshift(kernels.embedded(kernel, shape[-2:])))


def demosaiced(x, rng):
    """A Bayer mosaic, interpolated plane by plane or through differences from green."""
    rows, columns = (np.indices(x.shape[1:]) + rng.integers(2, size=(2, 1, 1))) % 2
    sites = (rows + columns == np.arange(3)[:, None, None]) * 1.0
    tent = np.outer([1, 2, 1], [1, 2, 1])[None]

    def spread(y):
        return ndimage.convolve(sites * y, tent, mode="wrap") / ndimage.convolve(sites, tent, mode="wrap")

    plain = spread(x) if rng.uniform() < 0.5 else np.where(sites, x, spread(x))
    return plain if rng.uniform() < 0.6 else plain[1] + spread(x - plain[1])


def compressed(x, quality, rng):
    shift = rng.integers(8, size=2)
    pixels = np.moveaxis(np.roll(x, shift, (1, 2)), 0, -1).round().clip(0, 255).astype(np.uint8, order="C")
    subsampling = "420" if rng.uniform() < 0.7 else "444"
    pixels = imagecodecs.jpeg8_decode(
        imagecodecs.jpeg8_encode(pixels, level=int(quality), subsampling=subsampling)
    )
    return np.roll(np.moveaxis(pixels, -1, 0).astype(float), -shift, (1, 2))


def camera_grain(signal, sigma, rng):
    """Noise after a camera's processing: smoothed, coarse in colour, and uneven in brightness."""
    grain = np.einsum("pb,b...->p...", OPPONENTS, demosaiced(rng.standard_normal(signal.shape), rng))
    fine = gaussian_response(rng.uniform(0, 1.1), signal.shape)
    grain[0] = filtered(
        grain[0], fine if rng.uniform() < 0.5 else with_other_sources(fine, signal.shape, rng)
    )
    grain[1:] = filtered(grain[1:], fine * gaussian_response(log_uniform(rng, 0.3, 3), signal.shape))
    grain[0] /= grain[0].std() / 1.4
    grain[1:] *= log_uniform(rng, 0.3, 1.5) / grain[1:].std()
    level = signal.mean(0).clip(0) + 30
    return (
        np.einsum("pb,p...->b...", OPPONENTS, grain)
        * sigma
        * (level / level.mean()) ** rng.uniform(-0.5, 0.2)
    )


def on_dark_ground(clean, rng):
    """Bright bodies or filaments on nothing, as in fluorescence."""
    field = filtered(
        rng.standard_normal(clean.shape[1:]), gaussian_response(log_uniform(rng, 2, 14), clean.shape)
    )
    field = -np.abs(field) if rng.uniform() < 0.25 else field
    inside = ndimage.gaussian_filter(
        (field > np.quantile(field, rng.uniform(0.5, 0.95))) * 1.0, rng.uniform(0, 0.7)
    )
    base = rng.uniform(0, 0.6)
    return inside * (255 * base + (1 - base) * clean) + log_uniform(rng, 0.05, 12)


def exposed(picture, kind, rng):
    """The scene, turned and lit at random."""
    clean = np.rot90(picture, rng.integers(4), (1, 2))[rng.permutation(3), :: rng.choice([-1, 1])]
    clean = np.clip(clean.mean() + log_uniform(rng, 0.7, 1.5) * (clean - clean.mean()), 0, 255)
    lighting = rng.uniform()
    if lighting < (0.45 if kind == "photons" else 0.02):
        return on_dark_ground(clean, rng)
    if lighting < (0.85 if kind == "photons" else 0.06):
        return 255 * (clean / 255) ** 2.2
    if lighting > 0.96:
        return clean * (255 * rng.uniform(0.95, 1.4) / max(np.quantile(clean, 0.8), 100))
    return clean


def stated_wrongly(kernel, rng):
    """A kernel as it is stated and as it acts."""
    kind = rng.uniform()
    if kind < 0.45:
        return kernel, mismeasured(kernel, rng)
    if kind < 0.75:
        rough = np.pad(kernel * rng.lognormal(0, rng.uniform(0.1, 0.4), kernel.shape), 1)
        return kernels.normalised(ndimage.gaussian_filter(rough, rng.uniform(0.3, 0.6))), kernel
    return kernel, kernels.narrowed(kernel, rng.uniform(0.8, 1.0))


def capture(picture, rng, *, colour=False, kind=None, blurs=None):
    """Photograph `(height, width, 3)`. `blurs` may give the stated kernel and the one that acts."""
    kind = kind or rng.choice(list(KINDS), p=list(KINDS.values()))
    clean = exposed(np.moveaxis(picture, -1, 0), kind, rng)
    if not colour and kind not in IN_COLOUR:
        clean = np.tensordot(rng.dirichlet(np.ones(3)), clean, 1)[None]
    if blurs is None:
        is_sharp = rng.uniform() < {"camera": 0.7, "correlated": 0.35}.get(kind, 0)
        kernel = None if is_sharp else random_kernel(rng)
        kernel = np.ones((1, 1)) if kernel is None else kernel
        blurs = stated_wrongly(kernel, rng) if kernel.size > 1 and rng.uniform() < 0.18 else (kernel, kernel)
    kernel, actual = blurs

    # Most blurred photographs have little noise, and most that need only denoising have much.
    usual = (1, 7) if kernel.size > 1 else (2, 20) if kind in IN_COLOUR else (4, 40)
    sigma = log_uniform(rng, *(usual if rng.uniform() < 0.75 else (0.25, 50 if kind == "white" else 15)))
    if kind == "white" and not colour and rng.uniform() < 0.05:
        starry, sigma = with_stars(clean[0], sigma, rng)
        clean = starry[None]
    curve, response = nlrd.Noise(sigma), 1.0
    if kind == "photons":
        gain = 255 / log_uniform(rng, 10, 5000)
        curve = nlrd.Noise(gain * rng.uniform(0.5, 3), gain, 0)
    elif kind == "resampled":
        response = resampling(clean.shape, rng)
        clean = filtered(clean, response) if rng.uniform() < 0.75 else clean
    elif kind == "correlated":
        response = processing(clean.shape, rng)
        clean = filtered(clean, response) if rng.uniform() < 0.5 else clean
        response = with_other_sources(response, clean.shape, rng)
        sigma *= np.sqrt(np.mean(response**2)) ** rng.uniform()
    elif kind == "camera":
        clean = filtered(clean, gaussian_response(rng.uniform(0.3, 1.0), clean.shape))

    blurred = filtered(clean, transfer(actual, clean.shape))
    if kind == "camera":
        observed = blurred + camera_grain(blurred, sigma, rng)
    elif kind == "resampled":
        observed = blurred + filtered(1.4 * sigma * rng.standard_normal(clean.shape), response)
    elif kind == "correlated":
        observed = blurred + correlated(sigma * rng.standard_normal(clean.shape), response)
    else:
        observed = nlrd.degrade(blurred, None, noise=curve, seed=rng)
    if kind == "mosaic":
        observed = demosaiced(observed, rng)
    if kind == "jpeg" or (kind == "camera" and rng.uniform() < 0.4):
        observed = compressed(observed, rng.uniform(45 if kind == "jpeg" else 85, 98), rng)
    is_bytes = kind != "photons" and sigma > 0.8 and clean.max() < 700 and rng.uniform() < 0.5
    observed = observed.round() if is_bytes else observed
    noise, misfit = observed - blurred, blurred - filtered(clean, transfer(kernel, clean.shape))
    images = observed.clip(0, 255) if is_bytes else observed, clean, noise, misfit
    if not colour:
        images = [x.mean(0, keepdims=True) for x in images]
    exact = kind in ("white", "photons") and actual is kernel
    return Capture(*images[:2], kernel, *images[2:], curve, exact)


def _power(x):
    return _spectra.resampled(np.abs(fft.fft2(x)) ** 2 / x.size, (_spectra.SIDE,) * 2)


def described(shot, mixture=(1.0,)):
    """The true noise in one mixture of the bands, and the white noise that the kernel's error is worth."""
    size = float(np.linalg.norm(mixture))
    if shot.exact:
        return dataclasses.replace(
            shot.curve, read=shot.curve.read * size, gain=shot.curve.gain * size**2
        ), 0.0
    noise, misfit = (np.tensordot(mixture, x, 1) for x in (shot.noise, shot.misfit))
    variance = shot.curve.variance((shot.observed - shot.noise).mean(0))
    spectrum = _power(noise / np.sqrt(variance)) + 1e-6 / variance.mean()
    factor, error = spectrum.mean(), 0.0
    if np.abs(misfit).max() > 1e-6:
        # The error is a blurred picture, whose spectrum has the kernel's own fine structure.
        power = np.abs(fft.fft2(kernels.embedded(shot.kernel, misfit.shape))) ** 2
        of_misfit = np.abs(fft.fft2(misfit)) ** 2 / misfit.size
        total = of_misfit + _spectra.resampled(spectrum * variance.mean(), misfit.shape)
        weights = _spectra.wiener_weights(power, _spectra.equivalent_variance(total, power))
        error = float(np.sqrt(np.sum(weights * of_misfit)))
    return nlrd.Noise(shot.curve.read * factor**0.5, shot.curve.gain * factor, 0, spectrum / factor), error


def as_white(shot):
    """The white noise that would harm deblurring as much as the capture's noise and its kernel's error."""
    (noise, error), power = described(shot), _spectra.kernel_power(shot.kernel)
    variance = noise.variance(shot.clean.mean())
    spectrum = variance * _spectra.normalised(noise.spectrum, (_spectra.SIDE,) * 2) + error**2
    ratio = _spectra.equivalent_variance(spectrum, power) / variance
    return nlrd.Noise(noise.read * ratio**0.5, noise.gain * ratio)
