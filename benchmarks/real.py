"""Scores on real photographs and microscopes, with no settings. The data sets are not in this repository.

photographs BLURRED SHARP   each file of BLURRED, such as `street-3.png`, has `street.*` in SHARP
bursts BLURRED SHARP        the same, with all the files of a scene combined
microscopes SHOTS MEANS     SHOTS/MICROSCOPE/SPECIMEN/ holds shots, with MEANS/MICROSCOPE_SPECIMEN.*
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import filters, registration

import nlrd_jax as nlrd
from benchmarks.timing import row
from nlrd_jax.io.files import image_paths


def read(path):
    return nlrd.io.read_image(path).pixels


def psnr(image, reference):
    return float(nlrd.psnr(np.clip(image, 0, 255), reference.astype(float)))


def matched_psnr(image, reference, border):
    """Of the luminance. The reference is another exposure, so the best shift and gain are allowed for."""
    image, reference = (np.clip(x[..., :3], 0, 255).astype(float).mean(-1) for x in (image, reference))
    taper = filters.window(("tukey", 0.3), image.shape)
    edges = (taper * filters.difference_of_gaussians(x, 1.5) for x in (reference, image))
    shift = registration.phase_cross_correlation(*edges, upsample_factor=10, normalization=None)[0]
    inner = (slice(border, -border or None),) * 2
    candidates = (x[inner] for x in (image, ndimage.shift(image, shift, mode="nearest")))
    return max(psnr(x * np.sum(x * reference[inner]) / np.sum(x * x), reference[inner]) for x in candidates)


def by_scene(blurred, sharp):
    for scene, paths in itertools.groupby(sorted(image_paths([blurred])), lambda x: x.stem.split("-")[0]):
        yield [read(path)[..., :3] for path in paths], read(next(sharp.glob(f"{scene}.*")))


def summarise(scores):
    before, after = np.transpose(scores)
    gains = after - before
    row("count", "input", "result", "median gain", "least gain")
    row(len(gains), *(f"{x:.2f}" for x in (before.mean(), after.mean(), np.median(gains), gains.min())))


def photographs(blurred, sharp, border):
    summarise(
        [
            [matched_psnr(x, reference, border) for x in (shot, nlrd.restore(shot, "auto", channel_axis=-1))]
            for shots, reference in by_scene(blurred, sharp)
            for shot in shots
        ]
    )


def bursts(blurred, sharp, border):
    scores = []
    for shots, reference in by_scene(blurred, sharp):
        before = np.mean([matched_psnr(shot, reference, border) for shot in shots])
        scores.append([before, matched_psnr(nlrd.combine(shots, "auto", channel_axis=-1), reference, border)])
    summarise(scores)


def best_gaussian(image, reference):
    return max(psnr(ndimage.gaussian_filter(image, width), reference) for width in np.geomspace(0.4, 4, 21))


def microscopes(folder, means, _):
    """The model learns from the last two shots of each specimen, and the first is scored."""
    row("specimen", "one shot", "Gaussian", "restore", "learned", "mean of all", "Gaussian", "combine")
    table = []
    for microscope in sorted(path for path in folder.iterdir() if any(path.glob("*/"))):
        specimens = {
            f"{microscope.name}_{path.name}": np.stack(list(map(read, sorted(image_paths([path])))))
            for path in sorted(microscope.glob("*/"))
        }
        model = nlrd.fit("balanced", [nlrd.Shots(shots[-2:], None) for shots in specimens.values()]).model
        for name, shots in specimens.items():
            reference, one, mean = read(next(means.glob(f"{name}.*"))), shots[0], shots.mean(0)
            scores = [psnr(one, reference), best_gaussian(one.astype(float), reference)]
            scores += [psnr(nlrd.restore(one, None, model=x), reference) for x in ("balanced", model)]
            scores += [psnr(mean, reference), best_gaussian(mean, reference)]
            table.append([*scores, psnr(nlrd.combine(shots, None), reference)])
            row(name, *(f"{x:.2f}" for x in table[-1]))
    row("mean", *(f"{x:.2f}" for x in np.mean(table, 0)))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (photographs, bursts, microscopes)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("folders", nargs=2, type=Path)
    parser.add_argument("--border", type=int, default=0, help="pixels of a photograph that are not scored")
    args = parser.parse_args()
    warnings.simplefilter("ignore", nlrd.KernelWarning)
    parts[args.part](*args.folders, args.border)
