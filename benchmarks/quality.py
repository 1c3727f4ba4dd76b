"""Quality against time, for the presets and scikit-image's methods, on any folder of clean images."""

import argparse
import functools

import numpy as np
from matplotlib.figure import Figure
from skimage import restoration

import nlrd_jax as nlrd
from benchmarks.timing import race, row
from nlrd_jax.presets import PRESETS
from nlrd_jax.study._images import KERNELS
from training.pictures import tinted

MARGIN = 32


def mirrored(method):
    """Give a method that has no border handling of its own a mirrored margin."""
    return lambda f, kernel: (
        255 * method(np.pad(f / 255, MARGIN, "symmetric"), kernel)[MARGIN:-MARGIN, MARGIN:-MARGIN]
    )


def richardson_lucy(f, kernel, iterations):
    return restoration.richardson_lucy(np.maximum(f, 1e-6), kernel, iterations, clip=False)


METHODS = {
    "Wiener": mirrored(functools.partial(restoration.wiener, balance=0.02, clip=False)),
    "unsupervised Wiener": mirrored(
        lambda f, kernel: restoration.unsupervised_wiener(f, kernel, clip=False, rng=0)[0]
    ),
    "Richardson-Lucy, 15": mirrored(functools.partial(richardson_lucy, iterations=15)),
    "Richardson-Lucy, 50": mirrored(functools.partial(richardson_lucy, iterations=50)),
} | {name: functools.partial(nlrd.restore, model=name) for name in reversed(PRESETS)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="*", help="files or folders; by default the held-out samples")
    parser.add_argument("--plot", help="a PNG to write")
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    args = parser.parse_args()
    side = 100 if args.quick else 10**6
    images = (
        nlrd.io.ImageFolder(args.images)
        if args.images
        else list(map(nlrd.samples.load, nlrd.samples.HELD_OUT))
    )
    scores = {name: [] for name in METHODS}
    for seed, clean in enumerate(images):
        clean = nlrd.samples.centre(clean, side)
        for kernel in KERNELS.values():
            # Cutting the rim off leaves borders like a real photograph's.
            f, truth = (x[10:-10, 10:-10] for x in (nlrd.degrade(clean, kernel, seed=seed), clean))
            for name, method in METHODS.items():
                scores[name].append(nlrd.psnr(np.clip(method(f, kernel), 0, 255), truth))

    kernel, clean = KERNELS["disk"], nlrd.samples.centre(nlrd.samples.load("camera"), side)
    f, colour = nlrd.degrade(clean, kernel), tinted(clean, np.random.default_rng(0))
    colour = nlrd.degrade(colour, kernel, channel_axis=-1)
    runs = {name: functools.partial(method, f, kernel) for name, method in METHODS.items()} | {
        "plain": lambda: richardson_lucy(f / 255, kernel, 50),
        "colour": lambda: nlrd.restore(colour, kernel, channel_axis=-1),
        "told": lambda: nlrd.restore(f, kernel, noise=3, boundary="periodic"),
    }
    streak = KERNELS["motion"]
    streaked = nlrd.degrade(clean, streak)
    runs |= {f"wide {name}": functools.partial(method, streaked, streak) for name, method in METHODS.items()}
    times = race(runs, 1 if args.quick else 9)
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.add_subplot(
        xscale="log", xlabel="seconds for 512 × 512", ylabel="mean PSNR (dB)", xmargin=0.25
    )
    row("method", "PSNR", "seconds", "with a streak")
    for name, values in scores.items():
        row(name, f"{np.mean(values):.2f}", times[name], times[f"wide {name}"])
        axes.plot(times[name], np.mean(values), "o", color="C0" if name in PRESETS else "0.5")
        axes.annotate(name, (times[name], np.mean(values)), (5, -3), textcoords="offset points", fontsize=9)
    for name in ("fast", "balanced"):
        print(f"{name} is {times['plain'] / times[name]:.1f} times as fast as bare Richardson-Lucy, 50.")
    print(f"best takes {times['best'] / times['balanced']:.1f} times as long as balanced.")
    print(f"Colour takes {times['colour'] / times['balanced']:.1f} times as long as gray.")
    print(f"The defaults take {times['balanced'] / times['told']:.1f} times as long as periodic, told noise.")
    if args.plot:
        figure.savefig(args.plot, dpi=100)


if __name__ == "__main__":
    main()
