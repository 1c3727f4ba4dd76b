"""Remake the classical models, all by one recipe: `python -m training.baselines [NAME ...]`."""

import argparse
import math
from pathlib import Path

import numpy as np

import nlrd_jax as nlrd
from nlrd_jax import models
from nlrd_jax.learning._logs import write_log
from training.degradations import log_uniform, random_kernel
from training.pictures import photographs

CLASSES = {
    "tikhonov": models.Tikhonov,
    "tv": models.TotalVariation,
    "perona-malik": models.PeronaMalik,
    "dd": models.DoublyDegenerate,
    "bai-feng": models.BaiFeng,
    "shan": models.Shan,
    "nfd": models.NFD,
    "plrpm": models.PLRPM,
    "fasttv": models.FastTV,
    "nltv": models.NLTV,
    "nlabh": models.NLABH,
    "nlrd": models.NLRD,
}


def blur_and_mild_noise(clean: np.ndarray, rng: np.random.Generator) -> nlrd.Pair:
    kernel = None
    while kernel is None:
        kernel = random_kernel(rng)
    return nlrd.Degradation(kernel, noise=log_uniform(rng, 2, 5))(clean, rng)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CLASSES), help=f"any of {', '.join(CLASSES)}")
    parser.add_argument("--output", type=Path, default=Path("runs"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--share", type=float, default=1.0, help="take this share of the updates, as a trial")
    args = parser.parse_args()
    pictures = photographs(np.random.default_rng(args.seed))
    for name in args.names:
        start, stem = (
            CLASSES[name](scheme="stabilised", tau=2.0, steps=30, reference_noise=3.0),
            args.output / name,
        )
        result = nlrd.fit(
            start,
            pictures,
            degradation=blur_and_mild_noise,
            learn=tuple(start.ranges),
            updates=math.ceil(250 * args.share),
            loss="log-mse",
            batch_size=3,
            crop=64,
            data_range=255,
            nonnegative=False,
            find_defects=False,
            seed=args.seed,
            checkpoint=stem.with_suffix(".checkpoint"),
        )
        nlrd.save(result.model, stem.with_suffix(".npz"))
        write_log(result, stem.with_suffix(".loss.csv"), stem.with_suffix(".loss.png"), overwrite=True)
        print(f"{name}: loss {result.history[-100:].mean():.4f}, {result.model}", flush=True)


if __name__ == "__main__":
    main()
