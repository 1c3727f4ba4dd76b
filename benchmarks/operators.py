"""What each operator gains over the plain way, on any folder of clean images."""

import argparse

import numpy as np
from scipy import ndimage

import nlrd_jax as nlrd
from benchmarks.timing import row
from nlrd_jax import kernels, physics

LENS = physics.Varying([[kernels.gaussian(sigma) for sigma in np.linspace(0.8, 2.5, 5)]])
HALF = physics.Downsample(kernels.gaussian(1.0), 2)
CASES = {
    "Gaussian from 0.8 to 2.5 pixels, against the mean kernel": (
        LENS,
        lambda f: nlrd.restore(f, LENS.kernels.mean((0, 1))),
    ),
    "Twice as large, against aligned cubic interpolation": (
        HALF,
        lambda f: ndimage.map_coordinates(f, np.indices(2 * np.array(f.shape)) / 2, mode="nearest"),
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="*", help="files or folders; by default the held-out samples")
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    args = parser.parse_args()
    images = (
        nlrd.io.ImageFolder(args.images) if args.images else map(nlrd.samples.load, nlrd.samples.HELD_OUT)
    )
    images = [nlrd.samples.centre(x, min(112 if args.quick else 256, *x.shape) // 2 * 2) for x in images]
    row("case", "plain way", "operator")
    for name, (operator, plainly) in CASES.items():
        scores = []
        for seed, clean in enumerate(images):
            f = nlrd.degrade(clean, operator, noise=2, seed=seed, boundary="open")
            scores.append([nlrd.psnr(u.clip(0, 255), clean) for u in (plainly(f), nlrd.restore(f, operator))])
        row(name, *(f"{x:.2f}" for x in np.mean(scores, 0)))


if __name__ == "__main__":
    main()
