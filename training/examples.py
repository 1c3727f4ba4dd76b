"""The presets' training examples: captures, with their noise described as wrongly as an estimate would."""

import functools
from typing import NamedTuple

import jax
import numpy as np

import nlrd_jax as nlrd
from nlrd_jax import kernels
from nlrd_jax._capture.record import is_narrow
from nlrd_jax._estimate.blind import focus_network
from nlrd_jax._networks.weights import load
from nlrd_jax._numerics.arrays import cast_lazily
from nlrd_jax.core._problems import Measurement
from nlrd_jax.core._running import run
from nlrd_jax.physics import _spectra
from nlrd_jax.physics._convolution import Convolution
from nlrd_jax.physics._defocus import blend_of, kept_share
from nlrd_jax.physics._noise import typical_level
from training import depths, detectors, specimens
from training.captures import OPPONENTS, capture, described
from training.correlation import misjudged
from training.degradations import log_uniform, open_mask, some_blur
from training.found import found_shake, stated_error
from training.shadows import SRGB, in_linear_light

# The shares of the gray scenes that come from a scientific detector, and that have a high dynamic range.
INSTRUMENT, HIGH_RANGE = 0.15, 0.02
# A kernel that is wide or uncertain needs a crop of this side, to leave it an interior.
WIDE = 96
_read_focus = jax.jit(focus_network.read)


class Example(NamedTuple):
    """`weights` multiply the errors, after the result is raised to `floor` and perhaps `encoded` as sRGB."""

    measurement: Measurement
    clean: np.ndarray
    weights: np.ndarray
    floor: float
    encoded: float = 0.0

    def shown(self, u):
        return self.weights * (u + self.encoded * (SRGB.encode(u) - u))


def stated(noise, error, exact, rng):
    """A noise and a kernel's error, as wrong as an estimate or a user's statement may be."""
    spectrum = misjudged(noise.spectrum, rng.choice([0, 0.06]) if exact else rng.uniform(0, 0.2), rng)
    factor = rng.lognormal(0, 0.03 if exact else 0.07) * np.sqrt(spectrum.mean())
    read, gain, error = noise.read * factor, noise.gain * factor**2, error * rng.lognormal(0, 0.3)
    if rng.uniform() < (0.06 if exact else 0.3 * (error > 0.2 * read)):
        # Users state a level alone, and round it up.
        factor = log_uniform(rng, 1, 2)
        return nlrd.Noise(np.hypot(read, error) * factor, gain * factor**2), 0.0
    if gain:
        gain, read = gain * rng.lognormal(0, 0.1), read * rng.lognormal(0.1, 0.2)
    return nlrd.Noise(max(read, gain / 2), gain, 0, spectrum), error


def measured(f, kernel, noise, error, brightness):
    """What `observe` makes of a plane. The noise follows the `brightness`."""
    ceiling = 4 * np.quantile(brightness, 0.9).clip(1)
    variance = noise.variance(typical_level(brightness.clip(max=ceiling)))
    spectrum = variance * _spectra.normalised(noise.spectrum, (_spectra.SIDE,) * 2)
    level = np.sqrt(_spectra.equivalent_variance(spectrum + error**2, _spectra.kernel_power(kernel)))
    local = np.sqrt(max(level**2 - error**2, 0) * noise.variance(brightness) / variance + error**2)
    blur = Convolution(kernels.embedded(kernel, f.shape))
    return Measurement(f, blur, None, None, level, 255.0, local, spectrum / level**2, error)


def under_map(scene, rng):
    """The measurement of a scene in depth, which lacks only its operator."""
    f = scene.observed
    noise = nlrd.Noise(scene.noise * log_uniform(rng, 0.6, 1.6), spectrum=misjudged(None, 0.3, rng))
    given = measured(f, detectors.NO_BLUR, noise, stated_error(f, rng), f)
    return cast_lazily(given._replace(operator=None), np.float32)


def stretched(shot, factor):
    images = {name: factor * getattr(shot, name) for name in ("observed", "clean", "noise", "misfit")}
    return shot._replace(curve=nlrd.Noise(factor * shot.curve.read, factor * shot.curve.gain), **images)


class Scenes:
    """Draws examples. `found`, `focus`, `shadows` and `open_share` are those of a `Stage`."""

    def __init__(self, pictures, crop, open_share, found=0.0, focus=0.0, is_colour=False, shadows=0.0):
        self.pictures, self.crop, self.is_colour = pictures, crop, is_colour
        self.open_share, self.found, self.focus, self.shadows = open_share, found, focus, shadows

    @functools.cached_property
    def sections(self):
        rng = np.random.default_rng(0)
        return [specimens.section(rng) for _ in range(len(self.pictures) // 2)]

    def _cropped(self, pictures, side, rng):
        picture = pictures[rng.integers(len(pictures))]
        if min(picture.shape[:2]) < side:
            picture = np.pad(
                picture, [(0, max(side - n, 0)) for n in picture.shape[:2]] + [(0, 0)], "reflect"
            )
        top, left = (rng.integers(n - side + 1) for n in picture.shape[:2])
        return picture[top : top + side, left : left + side].astype(float)

    def _shot(self, side, rng):
        """A capture, and whether its errors count against the noise at each place."""
        kind, picture = rng.uniform(), self._cropped(self.pictures, side, rng)
        if kind < HIGH_RANGE:
            return detectors.high_range(picture, rng, some_blur(rng) if rng.uniform() < 0.2 else None), True
        if kind > HIGH_RANGE + INSTRUMENT:
            return capture(picture, rng), False
        picture = self._cropped(self.sections, side, rng) if rng.uniform() < 0.55 else picture
        shot = detectors.instrument(picture, rng, some_blur(rng) if rng.uniform() < 0.2 else None)
        return stretched(shot, log_uniform(rng, 50, 300) / (np.ptp(shot.observed) + 1e-3)), False

    def _in_linear_light(self, rng):
        shot, is_found = in_linear_light(self._cropped(self.pictures, max(self.crop, WIDE), rng), rng)
        (f,), (clean,) = shot.observed, shot.clean
        noise, error = stated(*described(shot), False, rng)
        error = stated_error(f, rng) * rng.uniform(1, 1.5) if is_found else error
        return Example(measured(f, shot.kernel, noise, error, f), clean, np.ones_like(f), 0, 1.0), shot.kernel

    def _gray(self, side, rng):
        if self.shadows and rng.uniform() < self.shadows:
            return self._in_linear_light(rng)
        is_relative, is_found = False, rng.uniform() < self.found
        if is_found:
            shot, error = found_shake(self._cropped(self.pictures, max(side, WIDE), rng), rng)
            noise = nlrd.Noise(shot.curve.read, spectrum=misjudged(None, 0.3, rng))
        else:
            shot, is_relative = self._shot(side, rng)
            noise, error = stated(*described(shot), shot.exact, rng)
            # A measured kernel is doubted even when it is right.
            error = error or noise.read * rng.uniform(0, 1.25) * (
                shot.kernel.size > 1 and rng.uniform() < 0.08
            )
        (f,), (clean,) = shot.observed, shot.clean
        given = measured(f, shot.kernel, noise, error, f)
        weights = np.ones_like(f)
        if is_relative:
            weights = (given.noise / np.sqrt(noise.variance(clean))).clip(max=3)
        floor = 0 if f.min() >= 0 and clean.min() >= 0 else -np.inf
        return Example(given, clean, weights, floor), shot.kernel

    def _chroma(self, side, rng):
        kind = "camera" if rng.uniform() < 0.3 else None
        shot, planes = capture(self._cropped(self.pictures, side, rng), rng, colour=True, kind=kind), []
        turn = rng.uniform(0, 2 * np.pi)
        for mixture in np.array([[1, 0, 0], [0, np.cos(turn), np.sin(turn)]]) @ OPPONENTS / np.sqrt(3):
            noise, error = stated(*described(shot, mixture), shot.exact, rng)
            f = np.tensordot(mixture, shot.observed, 1)
            planes.append(measured(f, shot.kernel, noise, error, shot.observed.mean(0)))
        guide = np.asarray(run(nlrd.load("fast"), cast_lazily(planes[0], np.float32)).u)
        # Luminance adds its own error, which makes a very small one in chroma count for little.
        weights = np.full_like(f, np.sqrt(0.1 / (0.1 + 0.1 * np.mean((guide - shot.clean.mean(0)) ** 2))))
        clean = np.tensordot(mixture, shot.clean, 1)
        return Example(planes[1]._replace(guide=guide), clean, weights, -np.inf), shot.kernel

    def _mapped(self, rng):
        x = depths.scene(self.pictures, rng, 0)
        reading = _read_focus(load("focus"), x.observed)
        radii, kept = (np.asarray(jax.image.resize(y, x.clean.shape, "linear")) for y in reading[1:])
        return Example(
            under_map(x, rng)._replace(operator=blend_of(radii)), x.clean, 1 - kept_share(radii, kept), 0.0
        )

    def example(self, rng):
        """An example, and whether it has gaps under a narrow blur."""
        if rng.uniform() < self.focus:
            return cast_lazily(self._mapped(rng), np.float32), False
        is_open, is_large = rng.uniform() < self.open_share, rng.uniform() < 0.65
        while True:
            side = max(self.crop, WIDE) if is_open and is_large else self.crop
            example, kernel = (self._chroma if self.is_colour else self._gray)(side, rng)
            given, narrow = example.measurement, is_narrow(Convolution(kernel))
            # Gaps come with a small crop and a narrow blur, or else with neither, to keep the programs few.
            if not is_open or (narrow != is_large and (is_large or len(given.f) == side)) or self.found == 1:
                break
        if is_open:
            mask = open_mask(given.f.shape, kernel, rng)
            given = given._replace(mask=mask, clipped=given.f == 255)
            example = example._replace(
                measurement=given, weights=example.weights * mask / np.sqrt(mask.mean())
            )
        return cast_lazily(example, np.float32), is_open and narrow
