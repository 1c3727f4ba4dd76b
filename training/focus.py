"""Remake the network that maps the focus, and the model that undoes its maps: `python -m training.focus`.

The network learns the true radii, and then which radius the frozen `fast` preset should undo. Last, it is
trained together with a copy of `balanced`. After an interruption, it resumes to the same result.
"""

import argparse
import json
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import nlrd_jax as nlrd
from nlrd_jax._estimate.blind import focus_network
from nlrd_jax._estimate.blind.focus_network import CELL, CLASSES
from nlrd_jax.core._problems import Measurement
from nlrd_jax.core._running import run
from nlrd_jax.io import _archive
from nlrd_jax.learning._constraints import constrain, unconstrain
from nlrd_jax.physics._defocus import blend_of, kept_share
from training import depths, networks
from training.degradations import log_uniform
from training.pictures import colour_training_set, with_repeats
from training.presets import MATRICES

ON_RADII, THROUGH_SOLVER, TOGETHER, BATCH = 8000, 3500, 4000, 4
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


def result_loss(model, reading, x, harm):
    """The logarithm of the result's squared error, and how much worse than the input its blocks are."""
    radii, kept = (jax.image.resize(y, x.observed.shape, "linear") for y in (reading.radii, reading.kept))
    measurement = Measurement(x.observed, blend_of(radii), noise=jnp.hypot(x.noise, 2))
    u = run(model, measurement, checkpoint=True).u
    result = (u + kept_share(radii, kept) * (x.observed - u)).clip(0, 255)
    after, before = (by_cell((y - x.clean) ** 2, 16) + UNSEEN for y in (result, x.observed))
    return jnp.log(after.mean()) + harm * jnp.mean(jax.nn.relu(jnp.log(after / before)))


def loss(parameters, x, through_solver):
    reading = focus_network.read(parameters, x.observed)
    return class_loss(reading, x) + (
        4 * result_loss(nlrd.load("fast"), reading, x, 0.7) if through_solver else 0
    )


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


def train_together(network, pictures, recipe, checkpoint):
    """The network, and a solver that has learned where its maps err."""
    model = nlrd.load("balanced").replace(hands_on_stars=False)
    # The solver's numbers are scaled for smaller steps than the network's.
    parameters = {name: 2 * x for name, x in unconstrain(model, list(model.ranges)).items()}
    parameters |= {"map " + name: x for name, x in network.items()}

    def solver(parameters):
        return constrain(model, {name: parameters[name] / 2 for name in model.ranges})

    def joint_loss(parameters, x, is_solved):
        reading = focus_network.read({name: parameters["map " + name] for name in network}, x.observed)
        return class_loss(reading, x) / 2 + (
            4 * result_loss(solver(parameters), reading, x, 0.5) if is_solved else 0
        )

    def example(rng, moving):
        x = depths.scene(pictures, rng, moving)
        # With no one kernel to go by, the estimate of the noise takes in some texture.
        return x._replace(noise=np.float32(x.noise * log_uniform(rng, 0.7, rng.choice([1.5, 4]))))

    def gradients(parameters, made, rng):
        return [gradient(parameters, example(rng, 0 if index else 0.3), index > 0) for index in range(BATCH)]

    gradient, updates = networks.clipped_gradient(joint_loss, (2,)), recipe["together"]
    wide = {"map " + name for name in network.keys() - {"out", "biases"}} | set(MATRICES)
    method = networks.optimizer(parameters, updates, wide, rate=0.6)
    parameters = networks.train(
        parameters, gradients, method, updates, recipe | {"seed": recipe["seed"] + 1}, checkpoint
    )
    return {name: parameters["map " + name] for name in network}, jax.tree.map(np.asarray, solver(parameters))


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
    recipe |= {"together": math.ceil(args.share * TOGETHER)}
    parameters, model = train_together(parameters, pictures, recipe, args.output / "defocus.checkpoint")
    _archive.write(args.output / "focus.npz", "network", 1, {"provenance": recipe}, parameters, True)
    nlrd.save(
        model.replace(provenance=json.dumps(recipe | {"from": "balanced"})), args.output / "defocus.npz"
    )
    print(f"Wrote focus.npz and defocus.npz in {args.output}, for nlrd_jax/_networks and nlrd_jax/presets.")


if __name__ == "__main__":
    main()
