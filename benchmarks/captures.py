"""Restoring with only a kernel, on the held-out samples as instruments would deliver them."""

import argparse
import warnings
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import nlrd_jax as nlrd
from benchmarks.timing import row
from nlrd_jax import kernels, samples
from training.pictures import page, tinted

BLURS = (kernels.disk(2.5), kernels.gaussian(1.3), kernels.shake(15, seed=4))


class Case(NamedTuple):
    truth: np.ndarray
    observed: np.ndarray
    kernel: np.ndarray
    scored: Any = ...

    def restored(self, **options: Any) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=nlrd.KernelWarning):
            axis = -1 if self.truth.ndim > self.kernel.ndim else None
            return nlrd.restore(self.observed, self.kernel, channel_axis=axis, **options)

    def gain(self, image: np.ndarray) -> float:
        """Decibels over the input, within the truth's range."""
        top = max(self.truth.max(), 255)
        before, after = (
            np.mean((np.clip(x, 0, top) - self.truth)[self.scored] ** 2) for x in (self.observed, image)
        )
        return float(10 * np.log10(before / after))


def shot(x, kernel, noise, rng):
    axis = -1 if x.ndim > kernel.ndim else None
    return nlrd.degrade(x, kernel, noise=noise, seed=rng, boundary="open", channel_axis=axis)


def in_bytes(x):
    return x.round().clip(0, 255).astype(np.uint8)


def plain(x, kernel, rng):
    return Case(x, in_bytes(shot(x, kernel, 2.5, rng)), kernel)


def colour(x, kernel, rng):
    return plain(tinted(x, rng), kernel, rng)


def photons(x, kernel, rng):
    light = 500 * (x / 255) ** 2
    return Case(light, shot(light, kernel, nlrd.Noise(1.5, 1), rng), kernel)


def fluorescence(x, kernel, rng):
    bodies = ndimage.gaussian_filter(rng.normal(size=x.shape), 6)
    counts = 400 + (bodies > bodies.std()) * (150 + 3 * x)
    return Case(counts, shot(counts, kernel, nlrd.Noise(4, 3, 395), rng).round(), kernel)


def rotated(x, kernel, rng):
    """Resampling smooths the noise, and leaves empty corners."""
    truth, f = (ndimage.rotate(a, 3, reshape=False, order=1) for a in (x, shot(x, kernel, 5, rng)))
    return Case(truth, f, kernel, f != 0)


def enlarged(x, kernel, rng):
    x = samples.centre(x, 2 * len(x) // 3)
    pair = (ndimage.zoom(a, 1.5, mode="reflect", grid_mode=True) for a in (x, shot(x, BLURS[1], 4, rng)))
    return Case(*pair, kernels.gaussian(1.5 * 1.3))


def mosaic(x, kernel, rng):
    x = tinted(x, rng)
    sites = np.eye(3)[(np.indices(x.shape[:2]) % 2).sum(0)]
    spread = (ndimage.gaussian_filter(a, (0.7, 0.7, 0)) for a in (sites * shot(x, kernel, 5, rng), sites))
    return Case(x, in_bytes(np.divide(*spread)), kernel)


def jpeg(x, kernel, rng):
    case = colour(x, kernel, rng)
    return case._replace(observed=imagecodecs.jpeg8_decode(imagecodecs.jpeg8_encode(case.observed, level=70)))


def bad_pixels(x, kernel, rng):
    f, bad = shot(x, kernel, 2.5, rng), rng.uniform(size=x.shape) < 1e-3
    f[bad] = rng.choice([0, 300, 16383], bad.sum())
    bad[20, 30:39], f[20, 30:39] = True, 900
    return Case(x, f, kernel, ~bad)


def captioned(x, kernel, rng):
    """Lettering that was drawn afterwards, and a dead row."""
    sheet = Image.new("L", x.shape[::-1])
    ImageDraw.Draw(sheet).text((8, len(x) // 2), "Gate 4, north", 255, ImageFont.load_default(16))
    truth, f = (a + np.asarray(sheet) / 255 * (240 - a) for a in (x, shot(x, kernel, 2.5, rng)))
    f[len(x) // 4] = 0
    return Case(truth, in_bytes(f), kernel, np.arange(len(x)) != len(x) // 4)


def blurred_as_light(x, kernel, rng):
    light = shot((x / 255) ** 2.3, kernel, 0, rng).clip(0)
    return Case(x, in_bytes(rng.normal(255 * light ** (1 / 2.3), 2)), kernel)


def too_wide(x, kernel, rng):
    return plain(x, kernels.gaussian(1.2), rng)._replace(kernel=kernels.gaussian(1.9))


def already_sharp(x, kernel, rng):
    return Case(x, in_bytes(rng.normal(x, 5)), kernel)


def night(x, kernel, rng):
    x = x / 3
    for y, z in rng.integers(15, len(x) - 15, (5, 2)):
        x[y : y + 3, z : z + 4] = rng.uniform(800, 4000)
    return plain(x, BLURS[2], rng)._replace(truth=x.clip(0, 255))


def print_on_paper(x, kernel, rng):
    return plain(page(rng, len(x)).mean(-1), kernel, rng)


CONDITIONS = (
    *(plain, colour, photons, fluorescence, rotated, enlarged, mosaic, jpeg, bad_pixels),
    *(captioned, blurred_as_light, too_wide, already_sharp, night, print_on_paper),
)


def cases(condition, size: int = 256) -> list[Case]:
    pictures, rng = (
        (samples.centre(samples.load(name), size) for name in samples.HELD_OUT),
        np.random.default_rng(0),
    )
    return [condition(x, kernel, rng) for x, kernel in zip(pictures, BLURS, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=["fast", "balanced", "best", "balanced-1", "paper"])
    parser.add_argument("--size", type=int, default=256)
    args = parser.parse_args()
    row("mean gain in dB (least)", *args.models)
    for condition in CONDITIONS:
        todo = cases(condition, args.size)
        gains = [[case.gain(case.restored(model=model)) for case in todo] for model in args.models]
        row(condition.__name__.replace("_", " "), *(f"{np.mean(x):.1f} ({min(x):.1f})" for x in gains))


if __name__ == "__main__":
    main()
