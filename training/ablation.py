"""What each parameter and each extension buys: `python -m training.ablation [paper] [schedule] [steered]`.

Every variant is trained afresh, briefly, and scored on the held-out samples with the paper's three kernels.
"""

import argparse
import itertools
import math
from collections.abc import Iterator

import numpy as np

import nlrd_jax as nlrd
from nlrd_jax import samples
from nlrd_jax.models import ScheduledNLRD, Steered
from nlrd_jax.study._images import KERNELS
from training import presets, schedules
from training.pictures import colour_training_set, training_set

Variants = Iterator[tuple[str, nlrd.Model]]


def score(model: nlrd.Model) -> float:
    results = []
    for name in samples.HELD_OUT:
        clean = samples.centre(samples.load(name), 256)
        for kernel in KERNELS.values():
            restored = nlrd.restore(
                nlrd.degrade(clean, kernel), kernel, model=model, noise=3, boundary="periodic", data_range=255
            )
            results.append(float(nlrd.psnr(restored, clean)))
    return float(np.mean(results))


def paper(pictures: list, share: float) -> Variants:
    def paper_degradation(clean, rng):
        return nlrd.Degradation(list(KERNELS.values())[rng.integers(3)])(clean, rng)

    yield "published constants and stopping rule", nlrd.load("paper")
    yield "published constants, 30 steps", nlrd.NLRD()
    four = ("lam", "beta", "alpha", "gamma")
    for names in (
        four[:1],
        *(("lam", name) for name in four[1:]),
        four,
        (*four, "mu", "lam1", "k1"),
    ):
        result = nlrd.fit(
            nlrd.NLRD(),
            pictures,
            degradation=paper_degradation,
            learn=names,
            updates=math.ceil(150 * share),
            loss="log-mse",
            batch_size=3,
            crop=64,
            data_range=255,
        )
        yield (
            "learn " + " ".join(f"{name}={getattr(result.model, name):.2f}" for name in sorted(names)),
            result.model,
        )


def schedule(pictures: list, share: float) -> Variants:
    start, stage = ScheduledNLRD.untrained(10), schedules.Stage(math.ceil(600 * share), 0.06, crop=64)

    def trained(**fixed: float) -> nlrd.Model:
        held = start.replace(**{name: np.full_like(getattr(start, name), x) for name, x in fixed.items()})
        return schedules.train(held, stage, pictures, learn=[x for x in start.ranges if x not in fixed]).model

    yield "10 scheduled steps", trained()
    yield "no gray level (gamma = 0)", trained(gamma=0)
    yield "no fractional order (alpha = 1)", trained(alpha=1)
    yield "no momentum", trained(momentum=0)


def steered(pictures: list, share: float) -> Variants:
    stage = presets.Stage("", math.ceil(600 * share), 64, (1, 0), open_share=0)

    def trained(**fixed: float) -> nlrd.Model:
        start = Steered.untrained(steps=3, filters=24, layers=1)
        start = start.replace(**{name: np.full_like(getattr(start, name), x) for name, x in fixed.items()})
        return presets.train(start, stage, pictures, 0, held=fixed)

    yield "3 steered steps", trained()
    yield "no coarse field z", trained(up=0)
    yield "no field at all", trained(read=0)


def main() -> None:
    groups = {group.__name__: group for group in (paper, schedule, steered)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=list(groups))
    parser.add_argument("--share", type=float, default=1.0, help="take this share of the updates, as a trial")
    parser.add_argument("--variants", type=int, help="stop after this many in each group")
    args = parser.parse_args()
    for name in args.groups:
        pictures = (colour_training_set if name == "steered" else training_set)(
            0, 60 if args.share >= 0.01 else 1
        )
        for label, model in itertools.islice(groups[name](pictures, args.share), args.variants):
            print(f"| {name} | {label} | {score(model):.2f} |", flush=True)


if __name__ == "__main__":
    main()
