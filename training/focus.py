"""Remake the network that maps the focus: `python -m training.focus`.

It learns the true radii, and then which radius the frozen `fast` preset should undo. After an interruption,
it resumes to the same result.
"""

import argparse
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import nlrd_jax as nlrd
from nlrd_jax._estimate.blind import focus_network
from nlrd_jax._estimate.blind.focus_network import CELL, CLASSES
from nlrd_jax._networks.weights import load
from nlrd_jax.core._running import run
from nlrd_jax.io import _archive
from nlrd_jax.physics._defocus import blend_of, kept_share
from training import depths, networks
from training.examples import under_map
from training.pictures import colour_training_set, with_repeats

ON_RADII, THROUGH_SOLVER, FINE_TUNING, BATCH = 8000, 6000, 2000, 4
# A squared error, in gray levels, that nobody sees; and how much more a block's loss counts than its gain.
UNSEEN, HARM = 1.5, 1.2
TRANSLUCENT = 0.12
# The share of a fine-tuning that is kept. All of it would leave a moving scene to a kernel that misfits it.
KEPT = 0.3


def by_cell(x, side=CELL):
    return x.reshape(len(x) // side, side, -1, side, *x.shape[2:]).mean((1, 3))


def class_loss(reading, x):
    place = jnp.interp(x.radii, np.array(CLASSES), np.arange(len(CLASSES)))
    shares = jnp.maximum(1 - jnp.abs(place[..., None] - np.arange(len(CLASSES))), 0)
    moves = x.moves[..., None]
    labels = by_cell(jnp.concatenate([shares * (1 - moves), moves], -1))
    return optax.softmax_cross_entropy(reading.classes, labels).mean()


def result_loss(reading, x, measurement):
    """The logarithm of the result's squared error, and how much worse than the input its blocks are."""
    radii, kept = (jax.image.resize(y, x.observed.shape, "linear") for y in (reading.radii, reading.kept))
    u = run(nlrd.load("fast"), measurement._replace(operator=blend_of(radii)), checkpoint=True).u
    result = (u + kept_share(radii, kept) * (x.observed - u)).clip(0, 255)
    after, before = (by_cell((y - x.clean) ** 2, 8) + UNSEEN for y in (result, x.observed))
    return jnp.log(after.mean()) + HARM * jnp.mean(jax.nn.relu(jnp.log(after / before)))


def loss(parameters, x, measurement=None):
    reading = focus_network.read(parameters, x.observed)
    return class_loss(reading, x) + (0 if measurement is None else 4 * result_loss(reading, x, measurement))


def untrained(rng):
    gains = {"fine": 0.5, "middle": 0.5, "coarse": 0.5, "context": 0.3, "up": 0.5, "out": 0.3, "biases": 0}
    parameters = {
        name: rng.normal(0, gains.get(name, 1) / math.sqrt(shape[-2]), shape).astype(np.float32)
        for name, shape in focus_network.SHAPES.items()
    }
    parameters["out"][:, -2:] = 0
    return parameters


def train(parameters, pictures, recipe, checkpoint, rate=1.0):
    gradient, updates = networks.clipped_gradient(loss), sum(recipe["updates"])

    def one(parameters, is_solved, rng):
        is_translucent = rng.uniform() < TRANSLUCENT
        moving = 0.05 if is_solved else 0.27
        x = depths.translucent(pictures, rng) if is_translucent else depths.scene(pictures, rng, moving)
        return gradient(parameters, x, under_map(x, rng) if is_solved else None)

    def gradients(parameters, made, rng):
        return [one(parameters, index > 0 and made > recipe["updates"][0], rng) for index in range(BATCH)]

    method = networks.optimizer(parameters, updates, set(parameters) - {"out", "biases"}, rate)
    return networks.train(parameters, gradients, method, updates, recipe, checkpoint)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--share", type=float, default=1.0, help="take this share of the updates, as a trial")
    parser.add_argument("--fine-tune", action="store_true", help="start from the shipped network")
    args = parser.parse_args()
    pictures = colour_training_set(args.seed, generated=70 if args.share >= 0.01 else 1)
    pictures = with_repeats(pictures, np.random.default_rng(args.seed))
    stages = (0, FINE_TUNING) if args.fine_tune else (ON_RADII, THROUGH_SOLVER)
    recipe = {"recipe": "training.focus" + " --fine-tune" * args.fine_tune, "seed": args.seed}
    recipe["updates"] = [math.ceil(args.share * n) for n in stages]
    start = dict(load("focus")) if args.fine_tune else untrained(np.random.default_rng(args.seed))
    made = train(start, pictures, recipe, args.output / "focus.checkpoint", 0.25 if args.fine_tune else 1)
    if args.fine_tune:
        made = jax.tree.map(lambda old, new: old + KEPT * (new - old), start, made)
    _archive.write(args.output / "focus.npz", "network", 1, {"provenance": recipe}, made, True)
    print(f"Wrote {args.output / 'focus.npz'}; copy it into nlrd_jax/_networks/ to ship it.")


if __name__ == "__main__":
    main()
