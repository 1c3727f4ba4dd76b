"""Remake the network that maps the focus: `python -m training.focus`.

It first learns the true radii, and then which radius the frozen `fast` preset should undo. Run it again after
an interruption, and it resumes to the same result.
"""

import argparse
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import nlrd_jax as nlrd
from nlrd_jax._blind import focus_network
from nlrd_jax._blind.focus_network import CELL, CLASSES
from nlrd_jax._support import archive
from nlrd_jax.core._problems import Measurement
from nlrd_jax.core._running import run
from nlrd_jax.physics._defocus import blend_of, kept_share
from training import depths, networks
from training.pictures import colour_training_set, with_repeats

ON_RADII, THROUGH_SOLVER, BATCH = 8000, 3500, 4
# A squared error, in gray levels, that nobody sees.
UNSEEN = 4.0


def by_cell(x, side=CELL):
    return x.reshape(len(x) // side, side, -1, side, *x.shape[2:]).mean((1, 3))


def class_loss(reading, x):
    place = jnp.interp(x.radii, np.array(CLASSES), np.arange(len(CLASSES)))
    shares = jnp.maximum(1 - jnp.abs(place[..., None] - np.arange(len(CLASSES))), 0)
    moves = x.moves[..., None]
    labels = by_cell(jnp.concatenate([shares * (1 - moves), moves], -1))
    return optax.softmax_cross_entropy(reading.classes, labels).mean()


def result_loss(reading, x):
    """The logarithm of the result's squared error, and how much worse than the input its blocks are."""
    radii, kept = (jax.image.resize(y, x.observed.shape, "linear") for y in (reading.radii, reading.kept))
    measurement = Measurement(x.observed, blend_of(radii), noise=jnp.hypot(x.noise, 2))
    u = run(nlrd.load("fast"), measurement, checkpoint=False).u
    result = (u + kept_share(radii, kept) * (x.observed - u)).clip(0, 255)
    after, before = (by_cell((y - x.clean) ** 2, 16) + UNSEEN for y in (result, x.observed))
    return jnp.log(after.mean()) + 0.7 * jnp.mean(jax.nn.relu(jnp.log(after / before)))


def loss(parameters, x, through_solver):
    reading = focus_network.read(parameters, x.observed)
    return class_loss(reading, x) + (4 * result_loss(reading, x) if through_solver else 0)


def untrained(rng):
    gains = {"fine": 0.5, "middle": 0.5, "coarse": 0.5, "context": 0.3, "up": 0.5, "out": 0.3, "biases": 0}
    parameters = {
        name: rng.normal(0, gains.get(name, 1) / math.sqrt(shape[-2]), shape).astype(np.float32)
        for name, shape in focus_network.SHAPES.items()
    }
    parameters["out"][:, -2:] = 0
    return parameters


def train(pictures, recipe, checkpoint):
    parameters = untrained(np.random.default_rng(recipe["seed"]))
    gradient, updates = networks.clipped_gradient(loss, (2,)), sum(recipe["updates"])

    def gradients(parameters, made, rng):
        solved = BATCH // 2 * (made > recipe["updates"][0])
        return [
            gradient(parameters, depths.scene(pictures, rng, 0 if index < solved else 0.27), index < solved)
            for index in range(BATCH)
        ]

    method = networks.optimizer(parameters, updates, set(parameters) - {"out", "biases"})
    return networks.train(parameters, gradients, method, updates, recipe, checkpoint)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--share", type=float, default=1.0, help="take this share of the updates, as a trial")
    args = parser.parse_args()
    pictures = colour_training_set(args.seed, generated=70 if args.share >= 0.01 else 1)
    pictures = with_repeats(pictures, np.random.default_rng(args.seed))
    updates = [math.ceil(args.share * n) for n in (ON_RADII, THROUGH_SOLVER)]
    recipe = {"recipe": "training.focus", "seed": args.seed, "updates": updates}
    parameters = train(pictures, recipe, args.output / "focus.checkpoint")
    archive.write(args.output / "focus.npz", "network", 1, {"provenance": recipe}, parameters, True)
    print(f"Wrote {args.output / 'focus.npz'}; copy it into nlrd_jax/_blind/ to ship it.")


if __name__ == "__main__":
    main()
