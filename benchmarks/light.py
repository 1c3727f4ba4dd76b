"""What the models for light do to stars and stacks, beside Richardson and Lucy's method."""

import argparse
import functools
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

import nlrd_jax as nlrd
from benchmarks.timing import in_new_process, race, row
from nlrd_jax import kernels

CAMERA, SKY, SPACING = nlrd.Noise(4, 1), 300.0, 26
NOISE = float(np.sqrt(CAMERA.variance(SKY)))
WIDEFIELD = kernels.widefield(1.4, 0.52, 1.515, (0.25, 0.09), (31, 33, 33))


def richardson_lucy(f, kernel, iterations, dark=0.0):
    """In float32, with a mirrored margin."""
    f = np.pad(np.maximum(f - np.float32(dark), 1e-3, dtype=np.float32), 16, "symmetric")
    otf, u = fft.rfftn(fft.ifftshift(kernels.embedded(kernel, f.shape))), f
    for _ in range(iterations):
        blurred = fft.irfftn(otf * fft.rfftn(u), f.shape)
        u = u * fft.irfftn(otf.conj() * fft.rfftn(f / np.maximum(blurred, 1e-6)), f.shape)
    return u[(slice(16, -16),) * u.ndim] + dark


class Field(NamedTuple):
    """Stars between the pixels, one to each cell of a grid. `heights` are in units of the sky's noise."""

    frame: np.ndarray
    psf: np.ndarray
    places: np.ndarray
    heights: np.ndarray

    @classmethod
    def made(cls, width, cells=8, seed=0):
        rng, psf, shape = (
            np.random.default_rng(seed),
            kernels.moffat(width, 3.5, size=25),
            (cells * SPACING,) * 2,
        )
        places = (np.array(list(np.ndindex(cells, cells))) + 0.5) * SPACING + rng.uniform(
            -0.5, 0.5, (cells**2, 2)
        )
        heights = rng.permutation(np.geomspace(5, 3000, cells**2))
        otf = fft.fft2(fft.ifftshift(kernels.embedded(psf, shape)))
        shifted = (h * ndimage.fourier_shift(otf, place) for h, place in zip(heights, places, strict=True))
        light = SKY + fft.ifft2(sum(shifted)).real * NOISE / psf.max()
        return cls(nlrd.degrade(light, None, noise=CAMERA, seed=seed), psf, places, heights)

    def measures(self, image):
        """For each star: its flux's relative error, its peak's rise, and how far its centroid moved."""
        found = []
        for place, height in zip(self.places, self.heights, strict=True):
            corner = place.round().astype(int) - 8
            box = (image[corner[0] : corner[0] + 17, corner[1] : corner[1] + 17] - SKY) / NOISE
            centre = corner + 5 + ndimage.center_of_mass(box[5:12, 5:12])
            found.append(
                (box.sum() * self.psf.max() / height - 1, box.max() / height, np.hypot(*(centre - place)))
            )
        return np.array(found).T

    def false_stars(self, image):
        is_near = np.zeros(image.shape, bool)
        is_near[tuple(self.places.round().astype(int).T)] = True
        is_peak = (image == ndimage.maximum_filter(image, 3)) & (image > SKY + 4 * NOISE)
        return np.count_nonzero(is_peak & ~ndimage.maximum_filter(is_near, 5))


def stars(quick):
    fields = [
        Field.made(width, 4 if quick else 8, seed)
        for seed, width in enumerate([3.2] if quick else [2.8, 3.6, 4.4])
    ]
    methods = {
        "nlrd.restore": lambda x: nlrd.restore(x.frame, x.psf),
        "Richardson-Lucy, 20": lambda x: richardson_lucy(x.frame, x.psf, 20, SKY - 4 * NOISE),
    }
    bins = [(5, 20), (20, 200), (200, 3001)]
    row(
        "method",
        *(f"flux error at {a}-{b} σ, %" for a, b in bins),
        "false",
        "lost",
        "ring, σ",
        "rise",
        "shift",
    )
    heights = np.concatenate([field.heights for field in fields])
    for name, method in methods.items():
        results = list(map(method, fields))
        errors, rises, shifts = np.hstack(list(map(Field.measures, fields, results)))
        row(
            name,
            *(100 * np.median(np.abs(errors[(heights >= a) & (heights < b)])) for a, b in bins),
            sum(map(Field.false_stars, fields, results)),
            np.count_nonzero(rises < 0.5),
            float(SKY - np.min(results)) / NOISE,
            np.median(rises),
            np.median(shifts[heights > 200]),
        )


def stack(shape):
    """Counts from glowing bodies under a widefield microscope."""
    rng = np.random.default_rng(0)
    bodies = ndimage.gaussian_filter(rng.standard_normal((shape[0], 128, 128)), (3, 7, 7), mode="wrap")
    light = nlrd.degrade(800.0 * (bodies > bodies.std()), WIDEFIELD, noise=0).clip(0)
    light = np.pad(light, [(0, 0), *((0, max(n - 128, 0)) for n in shape[1:])], "wrap")[
        :, : shape[1], : shape[2]
    ]
    return (100 + rng.poisson(light)).astype(np.uint16)


def speed(quick):
    f = stack((16, 40, 40) if quick else (32, 256, 256))
    rivals = (
        functools.partial(nlrd.restore, f, WIDEFIELD),
        functools.partial(richardson_lucy, f, WIDEFIELD, 30),
    )
    ours, theirs = race(dict(enumerate(rivals)), 1 if quick else 2).values()
    row("stack", "seconds", "times 30 iterations of Richardson-Lucy")
    row(f.shape, ours, ours / theirs)


def memory(quick):
    with tempfile.TemporaryDirectory() as folder:
        source, psf = Path(folder, "stack.npy"), Path(folder, "psf.npy")
        np.save(source, f := stack((16, 40, 40) if quick else (64, 1024, 1024)))
        np.save(psf, WIDEFIELD)
        row("stack", "seconds for the command", "peak GB")
        row(f.shape, *in_new_process(["-m", "nlrd_jax", "restore", source, "--kernel", psf])[1:])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (stars, speed, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    args = parser.parse_args()
    for part in args.parts:
        parts[part](args.quick)
