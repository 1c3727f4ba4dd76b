"""The table of scores, for the presets and the peers that are installed.

Each FOLDER is one set of clean gray images. `--shake` holds photographs `SCENE_kernelN.png`, their sharp
`SCENE.png`, and the kernels `levin_N.npy`, there or in `--kernels`.
"""

import argparse
from pathlib import Path

import numpy as np

import nlrd_jax as nlrd
from benchmarks import peers
from benchmarks.blind import aligned_psnr
from benchmarks.timing import row
from nlrd_jax.study._images import KERNELS

NOISE, RIM = 3.0, 16


def read(paths):
    """Gray images in their files' own levels."""
    folder = nlrd.io.ImageFolder(paths)
    return [folder.gray(index).values for index in range(len(folder))]


def preset(name, boundary="periodic", told=True):
    def restore(f, kernel, noise):
        noise = noise if told else None
        return nlrd.restore(f, kernel, model=name, noise=noise, boundary=boundary, data_range=255)

    return restore


def mean_psnr(method, images, rim=0):
    inner, scores = np.s_[rim : -rim or None, rim : -rim or None], []
    for seed, clean in enumerate(images):
        for kernel in KERNELS.values():
            f = nlrd.degrade(clean, kernel, noise=NOISE, seed=seed)[inner]
            scores.append(nlrd.psnr(np.clip(method(f, kernel, NOISE), 0, 255), clean[inner]))
    return float(np.mean(scores))


def on_shakes(method, folder, kernels):
    scores = []
    for path in sorted(folder.glob("*_kernel*.png")):
        scene, number = path.stem.split("_kernel")
        f, sharp = read([path, folder / f"{scene}.png"])
        # Levin's kernels are stored for correlation.
        scores.append(
            aligned_psnr(method(f, np.load(kernels / f"levin_{number}.npy")[::-1, ::-1], 1.5), sharp)
        )
    return float(np.mean(scores))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path, metavar="FOLDER", help="default: held-out samples")
    parser.add_argument("--shake", type=Path)
    parser.add_argument("--kernels", type=Path)
    parser.add_argument("--size", type=int, default=256, help="the side of each centre crop")
    parser.add_argument(
        "--methods", nargs="+", default=["paper", "tuned", "fast", "balanced", "best", *peers.INSTALLED]
    )
    args = parser.parse_args()
    sets = {path.name: read(path) for path in args.folders}
    sets = sets or {"samples": map(nlrd.samples.load, nlrd.samples.HELD_OUT)}
    sets = {name: [nlrd.samples.centre(x, args.size) for x in images] for name, images in sets.items()}
    row("method", *sets, "mean", "noise estimated", "open borders", *["real shake"] * bool(args.shake))
    for name in args.methods:
        scores = [mean_psnr(peers.INSTALLED.get(name) or preset(name), images) for images in sets.values()]
        scores.append(np.mean(scores))
        if name not in peers.INSTALLED:
            for method, rim in ((preset(name, told=False), 0), (preset(name, "open"), RIM)):
                scores.append(np.mean([mean_psnr(method, images, rim) for images in sets.values()]))
            if args.shake:
                scores.append(on_shakes(preset(name, "open"), args.shake, args.kernels or args.shake))
        row(name, *(f"{x:.2f}" for x in scores))
    if args.shake:
        found = on_shakes(lambda f, *_: nlrd.restore(f, "auto"), args.shake, args.kernels or args.shake)
        given = on_shakes(lambda f, *_: f, args.shake, args.kernels or args.shake)
        print(f"With no kernel, the real shakes go from {given:.2f} to {found:.2f} dB.")


if __name__ == "__main__":
    main()
