"""Pictures as instruments deliver them, each with a true account of its noise."""

import dataclasses
from typing import NamedTuple

import imagecodecs
import numpy as np
from scipy import fft, ndimage

import nlrd_jax as nlrd
from nlrd_jax import kernels
from nlrd_jax.physics._noise import CorrelatedNoise, NoiseSpectrum
from training.degradations import log_uniform, mismeasured, open_mask, random_kernel, with_stars

KINDS = {"white": 0.46, "photons": 0.16, "resampled": 0.15, "mosaic": 0.06, "jpeg": 0.08, "camera": 0.09}
IN_COLOUR = ("mosaic", "jpeg", "camera")
OPPONENTS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
# The gradient, in gray levels a pixel, of the smooth areas where noise shows most.
QUIET_GRADIENT = 9.0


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


def frequencies(shape):
    return fft.fftfreq(shape[-2])[:, None], fft.rfftfreq(shape[-1])


def transfer(kernel, shape):
    return fft.rfft2(fft.ifftshift(kernels.embedded(kernel, shape[-2:])))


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
    fine = rng.uniform(0, 1.1)
    grain[0] = filtered(grain[0], gaussian_response(fine, signal.shape))
    grain[1:] = filtered(grain[1:], gaussian_response(fine + log_uniform(rng, 0.2, 2.5), signal.shape))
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
        kernel = None if kind == "camera" and rng.uniform() < 0.6 else random_kernel(rng)
        kernel = np.ones((1, 1)) if kernel is None else kernel
        blurs = stated_wrongly(kernel, rng) if kernel.size > 1 and rng.uniform() < 0.18 else (kernel, kernel)
    kernel, actual = blurs

    # Most blurred photographs have little noise, and most that need only denoising have much.
    usual = (1, 7) if kernel.size > 1 else (2, 15) if kind in IN_COLOUR else (4, 40)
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
    elif kind == "camera":
        clean = filtered(clean, gaussian_response(rng.uniform(0.3, 1.0), clean.shape))

    blurred = filtered(clean, transfer(actual, clean.shape))
    if kind == "camera":
        observed = blurred + camera_grain(blurred, sigma, rng)
    elif kind == "resampled":
        observed = blurred + filtered(1.4 * sigma * rng.standard_normal(clean.shape), response)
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


def equivalent_noise(shot, mixture=(1.0,)):
    """The white noise that would harm a Wiener filter as much, in one mixture of the bands."""
    size = float(np.linalg.norm(mixture))
    if shot.exact:
        return CorrelatedNoise(shot.curve.read * size, shot.curve.gain * size**2)
    noise, misfit = (np.tensordot(mixture, x, 1) for x in (shot.noise, shot.misfit))
    variance = float(np.mean(shot.curve.variance(shot.clean)))
    of_noise, of_misfit = (np.abs(fft.rfft2(x)) ** 2 / x.size for x in (noise, misfit))
    spectrum, power = of_noise + of_misfit + 1e-6, np.abs(transfer(shot.kernel, noise.shape)) ** 2
    radius = np.hypot(*frequencies(noise.shape))
    prior = QUIET_GRADIENT**2 / (sum(4 * np.sin(np.pi * nu) ** 2 for nu in frequencies(noise.shape)) + 1e-9)
    level = spectrum.mean()
    for _ in range(4):
        # The filter's error is least where this weighted mean of the spectrum equals the assumed level.
        weights = power * prior**2 / (power * prior + level) ** 3
        level = np.average(spectrum, weights=weights)
    coarse, fine = spectrum[(radius > 0.03) & (radius < 0.13)].mean(), spectrum[radius > 0.33].mean()
    share = np.average(of_misfit, weights=weights) / level
    shape = np.clip([np.log(coarse / level) / 2, np.log(fine / level + 0.01) / 4, share], -1.5, 1.5)
    factor = level / variance
    return CorrelatedNoise(
        shot.curve.read * factor**0.5, shot.curve.gain * factor, 0, NoiseSpectrum(*map(float, shape))
    )


def as_estimated(noise, exact, rng):
    """A noise's description, as wrong as an estimate or a user's statement may be."""
    spectrum, factor = np.array(noise.spectrum), rng.lognormal(0, 0.03 if exact else 0.12)
    if not exact:
        spectrum += rng.normal(0, 0.1, 3)
    if rng.uniform() < (0.08 if exact else 0.4 * (noise.spectrum.misfit > 0.02)):
        # Users state a level alone, and round it up.
        spectrum, factor = 0 * spectrum, factor * log_uniform(rng, 1, 2.2)
    gain, read = noise.gain * factor**2, noise.read * factor
    if gain:
        gain, read = gain * rng.lognormal(0, 0.1), read * rng.lognormal(0.1, 0.2)
    return CorrelatedNoise(read, gain, noise.offset, NoiseSpectrum(*spectrum))


@dataclasses.dataclass(frozen=True)
class RandomCapture:
    """The `degradation` of the presets. In colour the noise is left to be estimated, plane by plane."""

    colour: bool = False
    open_share: float = 0.35
    channel_axis: int = -1

    def __call__(self, picture, rng):
        shot = capture(picture, rng, colour=self.colour)
        mask = open_mask(shot.clean.shape[1:], shot.kernel, rng) if rng.uniform() < self.open_share else None
        if self.colour:
            return nlrd.Pair(shot.observed, shot.clean, shot.kernel, mask=mask, channel_axis=0)
        noise = as_estimated(equivalent_noise(shot), shot.exact, rng)
        return nlrd.Pair(shot.observed[0], shot.clean[0], shot.kernel, noise=noise, mask=mask)
