"""Restoring with no kernel, beside being told it, on any folder of clean images."""

import argparse
import warnings

import numpy as np
from scipy import ndimage
from skimage import restoration

import nlrd_jax as nlrd
from benchmarks.timing import race, row
from nlrd_jax import kernels

BLURS = {
    "shake": kernels.shake(19, seed=1),
    "streak": kernels.motion(20, 60),
    "defocus": kernels.disk(3),
    "Gaussian": kernels.gaussian(1.5),
    "none": np.ones((1, 1)),
}


def aligned_psnr(image, truth) -> float:
    """PSNR inside a border of 15 pixels, at the best shift in quarter pixels."""
    image, inner = np.clip(np.asarray(image, float), 0, 255), np.s_[15:-15, 15:-15]
    rest = (0,) * (image.ndim - 2)

    def error(shifted):
        return np.mean((shifted[inner] - truth[inner]) ** 2)

    whole = min(np.ndindex(13, 13), key=lambda move: error(np.roll(image, np.subtract(move, 6), (0, 1))))
    shifts = ((*(np.add(whole, np.divide(quarters, 4)) - 6.75), *rest) for quarters in np.ndindex(7, 7))
    return float(10 * np.log10(255**2 / min(error(ndimage.shift(image, s, order=1)) for s in shifts)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="*", help="files or folders; by default the held-out samples")
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    args = parser.parse_args()
    warnings.simplefilter("ignore", nlrd.KernelWarning)
    side, names = (128, nlrd.samples.HELD_OUT[:1]) if args.quick else (512, nlrd.samples.HELD_OUT)
    images = nlrd.io.ImageFolder(args.images) if args.images else map(nlrd.samples.load, names)
    images = [nlrd.samples.centre(image, side) for image in images]
    row("blur", "input", "found", "told", "least gain")
    for name, kernel in list(BLURS.items())[: 1 if args.quick else None]:
        scores = []
        for seed, clean in enumerate(images):
            f, truth = (x[16:-16, 16:-16] for x in (nlrd.degrade(clean, kernel, noise=1.5, seed=seed), clean))
            scores.append(
                [aligned_psnr(u, truth) for u in (f, nlrd.restore(f, "auto"), nlrd.restore(f, kernel))]
            )
        gains = np.diff(scores)[:, 0]
        row(name, *(f"{x:.2f}" for x in (*np.mean(scores, 0), gains.min())))
    f = nlrd.degrade(nlrd.samples.centre(nlrd.samples.load("camera"), side), BLURS["shake"], noise=1.5)
    runs = {
        "ours": lambda: nlrd.estimate_kernel(f),
        "theirs": lambda: restoration.richardson_lucy(np.maximum(f / 255, 1e-6), BLURS["defocus"], 50),
    }
    times = race(runs, 1 if args.quick else 5)
    print(f"Finding the kernel takes {times['ours'] / times['theirs']:.1f} times Richardson-Lucy, 50.")


if __name__ == "__main__":
    main()
