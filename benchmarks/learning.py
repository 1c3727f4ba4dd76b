"""What learning gains: without ground truth, by fine-tuning, and in recovering a blur."""

import argparse
import math

import numpy as np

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
    parts = {part.__name__: part for part in (without_truth, fine_tuning, blurs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    args = parser.parse_args()
    for part in args.parts:
        parts[part](1e-3 if args.quick else 1)
