"""What learning gains: without ground truth, by fine-tuning, and in recovering a blur; and its error bars."""

import argparse
import math

import numpy as np
from scipy import ndimage

import nlrd_jax as nlrd
from benchmarks.timing import row
from nlrd_jax import kernels, samples
from nlrd_jax.study._images import KERNELS


def without_truth(share: float) -> None:
    row("image", "kernel", "paper", "with truth", "without", "share of the gain")
    for name, (blur, kernel) in zip(samples.HELD_OUT, KERNELS.items(), strict=True):
        clean = samples.centre(samples.load(name), 192)
        f = nlrd.degrade(clean, kernel)
        models = [nlrd.NLRD()] + [
            nlrd.fit(
                nlrd.NLRD(), [nlrd.Pair(f, truth, kernel)], loss=loss, updates=math.ceil(80 * share)
            ).model
            for truth, loss in ((clean, "mse"), (None, "sure"))
        ]
        start, best, found = (float(nlrd.psnr(nlrd.solve(model, f, kernel).u, clean)) for model in models)
        row(
            name, blur, *(f"{x:.2f}" for x in (start, best, found)), f"{(found - start) / (best - start):.0%}"
        )


def shots(share: float) -> None:
    """Two shots of one scene teach, and a third is scored. Most of the noise is correlated."""
    clean, rng = samples.centre(samples.load("camera"), 384 if share == 1 else 48), np.random.default_rng(0)

    def shot(kernel: np.ndarray | None, noise: float) -> np.ndarray:
        fine, coarse = (ndimage.gaussian_filter(rng.normal(size=clean.shape), width) for width in (0, 1))
        grain = fine / 2 + 0.87 * coarse / coarse.std()
        return nlrd.degrade(clean, kernel, noise=0, boundary="open") + noise * grain

    row("start", "blur", "input", "start's result", "learned")
    cases = ("balanced", None, 15), ("balanced", kernels.gaussian(1), 8), (nlrd.NLRD(), kernels.disk(3), 3)
    for start, kernel, noise in cases if share == 1 else cases[2:]:
        unseen, *frames = (shot(kernel, noise) for _ in range(3))
        model = nlrd.fit(start, [nlrd.Shots(frames, kernel)], updates=math.ceil(200 * share)).model
        results = [unseen, *(nlrd.restore(unseen, kernel, model=m) for m in (start, model))]
        names = start if isinstance(start, str) else "NLRD()", "none" if kernel is None else kernel.shape
        row(*map(str, names), *(f"{nlrd.psnr(x, clean):.2f}" for x in results))


def error_bars(share: float) -> None:
    clean, kernel = samples.load("camera")[100:164, 200:264], kernels.disk(2)
    options = {"steps": 15, "updates": math.ceil(200 * share), "find_defects": False}
    pairs = [
        nlrd.Pair(nlrd.degrade(clean, kernel, noise=4, seed=seed), clean, kernel)
        for seed in range(2 + int(28 * share))
    ]
    refits = [
        nlrd.fit(nlrd.NLRD(), [pair], error_bars=pair is pairs[0] and share == 1, **options) for pair in pairs
    ]
    print(refits[0].errors)
    for name in nlrd.NLRD.learned or ():
        spread = np.std([getattr(x.model, name) for x in refits], ddof=1)
        print(f"{name} has a spread of {spread:.2g} in {len(refits)} refits")


def fine_tuning(share: float) -> None:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    def page(seed: int) -> np.ndarray:
        letters = np.random.default_rng(seed).choice(list("abcdefghijklmnopqrstuvwxyz      "), (14, 40))
        canvas = FigureCanvasAgg(Figure(figsize=(2.56, 2.56), dpi=100))
        canvas.figure.text(0, 0, "\n".join(map("".join, letters)), fontsize=11)
        canvas.draw()
        return 20 + 0.85 * np.asarray(canvas.buffer_rgba())[..., 0]

    kernel, unseen = kernels.disk(3), page(99)
    options = {"degradation": nlrd.Degradation(kernel), "loss": "log-mse", "crop": 96, "batch_size": 4}
    tuned = nlrd.fit(
        "balanced", [page(seed) for seed in range(4)], updates=math.ceil(200 * share), **options
    ).model
    f = nlrd.degrade(unseen, kernel, boundary="open")
    before, after = (nlrd.psnr(nlrd.restore(f, kernel, model=model), unseen) for model in ("balanced", tuned))
    print(f"An unseen page: {before:.2f} dB with balanced, {after:.2f} dB after fine-tuning on four others.")


def blurs(share: float) -> None:
    clean = samples.centre(samples.load("camera"), 128)
    truth = kernels.shake(15, seed=1)
    found = nlrd.fit_kernel(
        nlrd.degrade(clean, truth, noise=1), clean, 15, updates=math.ceil(300 * share)
    ).kernel
    print(
        f"Camera shake, 15 x 15: relative error {np.linalg.norm(found - truth) / np.linalg.norm(truth):.1%}"
    )
    for family, values, start in (
        (kernels.gaussian, {"sigma": 1.6}, {"sigma": 0.8}),
        (kernels.motion, {"length": 20, "angle": 60}, {"length": 14, "angle": 40}),
    ):
        fitted = nlrd.fit_blur(
            nlrd.degrade(clean, family(**values), noise=1),
            clean,
            family,
            start,
            size=25,
            updates=math.ceil(100 * share),
        )
        print(f"{family.__name__} {values}, from {start}: {fitted.parameters}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (shots, error_bars, without_truth, fine_tuning, blurs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    args = parser.parse_args()
    for part in args.parts:
        parts[part](1e-3 if args.quick else 1)
