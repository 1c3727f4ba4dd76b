"""Remake `tuned` or one of the filter banks: `python -m training.schedules tuned`.

Run it again after an interruption, and it resumes to the same result.
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import nlrd_jax as nlrd
from nlrd_jax.learning._logs import write_log
from nlrd_jax.learning._updates import default_optimizer
from nlrd_jax.learning.fitting import FitResult
from nlrd_jax.models import FilterBank, ScheduledNLRD
from training.degradations import random_degradation, with_uncertain_noise
from training.pictures import training_set


class Stage(NamedTuple):
    updates: int
    learning_rate: float
    crop: int = 72
    degradation: Callable = random_degradation
    change: Callable[[nlrd.Model], nlrd.Model] = lambda model: model


def polish(updates: int, learning_rate: float = 0.005, **options) -> Stage:
    """A short late stage, on crops large enough for wide kernels to leave an interior."""
    return Stage(updates, learning_rate, 96, with_uncertain_noise, **options)


def one_step_fewer(model: FilterBank) -> FilterBank:
    """Drop a middle step, for speed."""
    rows = [name for name in model.ranges if name in model.traits.per_step]
    return model.replace(
        steps=model.steps - 1, **{name: np.delete(getattr(model, name), 2, 0) for name in rows}
    )


RECIPES = {
    "tuned": (ScheduledNLRD.untrained(20).replace(refills=1), [Stage(3000, 0.06)]),
    "balanced-1": (
        FilterBank.untrained(steps=6, channels=8).replace(refills=2),
        [Stage(12000, 0.025), polish(1500), polish(3500, 0.01, change=one_step_fewer)],
    ),
    "best-1": (
        FilterBank.untrained(steps=14, channels=24, filters=14).replace(refills=4),
        [Stage(7000, 0.025), polish(1000), polish(1500, change=lambda model: model.replace(refills=8))],
    ),
}


def train(model: nlrd.Model, stage: Stage, pictures: list, **options) -> FitResult:
    return nlrd.fit(
        stage.change(model),
        pictures,
        degradation=stage.degradation,
        updates=stage.updates,
        optimizer=default_optimizer(stage.updates, stage.learning_rate),
        loss="log-mse",
        batch_size=3,
        crop=stage.crop,
        data_range=255,
        nonnegative=False,
        find_defects=False,
        **options,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("preset", choices=RECIPES)
    parser.add_argument(
        "--output", type=Path, default=Path("runs"), help="for the model, checkpoint, log and plot"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--share", type=float, default=1.0, help="take this share of the updates, as a trial")
    args = parser.parse_args()
    (model, stages), pictures = RECIPES[args.preset], training_set(args.seed, 60 if args.share >= 0.01 else 1)

    def report(made: int, loss: float, model: nlrd.Model) -> None:
        if made % 250 == 0:
            print(f"{made} updates", flush=True)

    for number, stage in enumerate(stages):
        stage = stage._replace(updates=math.ceil(args.share * stage.updates))
        stem = args.output / f"{args.preset}-stage{number + 1}"
        print(f"Stage {number + 1} of {len(stages)}: {stage.updates} updates", flush=True)
        checkpoint = stem.with_suffix(".checkpoint")
        result = train(
            model, stage, pictures, seed=args.seed + number, checkpoint=checkpoint, callback=report
        )
        write_log(result, stem.with_suffix(".loss.csv"), stem.with_suffix(".loss.png"), overwrite=True)
        model = result.model
    nlrd.save(model, args.output / f"{args.preset}.npz")
    print(f"Wrote {args.output / args.preset}.npz; copy it into nlrd_jax/presets/ to ship it.")


if __name__ == "__main__":
    main()
