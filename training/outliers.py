"""Remake the network that weighs each pixel: `python -m training.outliers`.

It first learns the true masks, and then what serves the frozen `fast` preset best. A last stage, in which
most pictures are sound, cures it of false alarms. Run it again after an interruption, and it resumes to the same result.
"""

import argparse
import functools
import math
import time
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import nlrd_jax as nlrd
from nlrd_jax import kernels
from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.compiling import SMALL_CONVOLUTIONS, supported
from nlrd_jax._outliers import network, residuals
from nlrd_jax._support import archive
from training.faults import FEW_FAULTS, MANY_FAULTS, random_scene
from training.pictures import colour_training_set, with_repeats

SIDE, BATCH = 96, 4
ON_MASKS, THROUGH_SOLVER, ON_SOUND_PICTURES = 11_000, 9_000, 5_000
# How much the true masks still count, once the result is scored.
MASK_WEIGHT = 2.0


class Example(NamedTuple):
    """A `faults.Scene` as arrays. `misjudged` is the factor by which its usual residual is misstated."""

    f: np.ndarray
    observed: np.ndarray
    clean: np.ndarray
    kernel: np.ndarray
    noise: np.ndarray
    outlier: np.ndarray
    kept: np.ndarray
    labelled: np.ndarray
    solvable: np.ndarray
    misjudged: np.ndarray


def example(pictures, mixture, rng):
    scene, observed = random_scene(pictures, SIDE, mixture, rng)
    fields = vars(scene) | {
        "f": scene.observed,
        "observed": observed,
        "kernel": kernels.embedded(scene.kernel, observed.shape),
        "noise": scene.noise * rng.lognormal(0, 0.1),
        "misjudged": rng.lognormal(0, 0.25),
    }
    return Example(**{name: np.asarray(x, np.float32) for name, x in fields.items()})


def mask_loss(logits, x):
    """An outlier counts by how far it stands out, since a great one that is missed rings widely."""
    blurred = spectral.convolve(x.clean, x.kernel)
    weight = 1 + x.outlier * jnp.log1p(jnp.abs(x.f - blurred) / (3 * x.noise))
    outlier = weight * optax.sigmoid_binary_cross_entropy(logits.outlier, x.outlier)
    kept = optax.sigmoid_binary_cross_entropy(logits.kept, x.kept)
    # The root lets a few bad pixels count beside a large area.
    return x.labelled * jnp.sqrt(jnp.mean(outlier + kept / 2, where=x.observed > 0) + 1e-3)


def result_loss(logits, x, power):
    """The logarithm of the result's squared error: over the picture, and over what should be kept."""
    weights = x.observed * (1 - network.share(logits.outlier))
    mended = residuals.inpainted(x.f, weights, power)
    u = nlrd.solve(nlrd.load("fast"), mended, x.kernel, mask=weights > 0, noise=x.noise, checkpoint=False).u
    error = (u + network.share(logits.kept) * (x.f - u) - x.clean) ** 2
    kept = x.kept * x.observed
    of_kept = jnp.log(jnp.sum(error * kept) / (jnp.sum(kept) + 1) + 1) * jnp.minimum(4 * jnp.mean(kept), 0.5)
    return jnp.log(jnp.mean(error, where=x.observed > 0) + 1) + of_kept


def loss(parameters, x, through_solver):
    power = spectral.abs2(spectral.transfer_function(x.kernel, x.f.shape))
    f = x.observed * (x.f - jnp.median(x.f))
    guess = residuals.inpainted(f, x.observed, power)
    sizes = jnp.abs(residuals.residual(spectral.fft(guess), power, residuals.WIENER_WEIGHTS[1], guess))
    usual = residuals.usual_size(sizes, x.observed * residuals.varies(guess))
    first, second = network.assess(parameters, f, x.observed, power, x.misjudged * (usual + 1e-3))
    value = MASK_WEIGHT * (mask_loss(first, x) / 2 + mask_loss(second, x))
    return value + result_loss(second, x, power) if through_solver else value


def untrained(rng):
    gains = {"conditions": 0.05, "fine": 0.5, "coarse": 0.5, "context": 0.3, "up": 0.5, "pixel_out": 0.3}
    return {
        name: rng.normal(0, gains.get(name, 1) / math.sqrt(shape[-2]), shape).astype(np.float32)
        for name, shape in network.SHAPES.items()
    }


def optimizer(updates, rate):
    """Muon for the wide matrices, and Adam for the rest."""

    def schedule(peak):
        line = optax.linear_schedule(rate * peak, 0, updates)
        return lambda count: line(count) * jnp.minimum((count + 1) / 100, 1)

    def last_two(free):
        return jax.tree.map(lambda _: optax.contrib.MuonDimensionNumbers(-2, -1), free)

    methods = {
        "muon": optax.contrib.muon(
            schedule(0.008), weight_decay=0.01, muon_weight_dimension_numbers=last_two
        ),
        "adam": optax.adam(schedule(0.004), b2=0.99),
    }
    narrow = ("conditions", "pixel_in", "pixel_out")
    return optax.partition(methods, {name: "adam" if name in narrow else "muon" for name in network.SHAPES})


@functools.partial(jax.jit, static_argnums=2, compiler_options=supported(SMALL_CONVOLUTIONS) or None)
def gradient(parameters, x, through_solver):
    """Each example's gradient is clipped, so that no one scene decides an update."""
    value, slope = jax.value_and_grad(loss)(parameters, x, through_solver)
    size = optax.tree.norm(slope)
    return value, jax.tree.map(
        lambda leaf: jnp.where(size < jnp.inf, leaf / jnp.maximum(size / 3, 1), 0), slope
    )


def train(parameters, pictures, mixture, rate, recipe, checkpoint):
    updates, seed = recipe["on masks"] + recipe["through the solver"], recipe["seed"]
    method = optimizer(updates, rate)
    state, done, history, began = method.init(parameters), 0, [], time.monotonic()
    if checkpoint.exists():
        header, arrays = archive.read(checkpoint, "network checkpoint", 1)
        if header["recipe"] != recipe:
            raise ValueError(f"{checkpoint}: is from another run; remove it, or choose another --output")
        leaves = [arrays[str(index)] for index in range(len(arrays))]
        (parameters, state), done = jax.tree.structure((parameters, state)).unflatten(leaves), header["done"]

    @jax.jit
    def update(parameters, state, slopes):
        change, state = method.update(jax.tree.map(lambda *x: sum(x) / BATCH, *slopes), state, parameters)
        return optax.apply_updates(parameters, change), state

    for made in range(done + 1, updates + 1):
        rng = np.random.default_rng([seed, made])
        batch = (example(pictures, mixture, rng) for _ in range(BATCH))
        results = [gradient(parameters, x, bool(made > recipe["on masks"] and x.solvable)) for x in batch]
        parameters, state = update(parameters, state, [slope for _, slope in results])
        history += [value for value, _ in results]
        if made % 250 == 0:
            leaves = {str(index): leaf for index, leaf in enumerate(jax.tree.leaves((parameters, state)))}
            archive.write(checkpoint, "network checkpoint", 1, {"recipe": recipe, "done": made}, leaves, True)
            print(
                f"{made} updates, loss {np.nanmean(history):.3f}, {time.monotonic() - began:.0f} s",
                flush=True,
            )
            history = []
    return parameters


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--share", type=float, default=1.0, help="take this share of the updates, as a trial")
    args = parser.parse_args()
    pictures = colour_training_set(args.seed, generated=70 if args.share >= 0.01 else 1)
    pictures = with_repeats(pictures, np.random.default_rng(args.seed))
    recipe = {
        "recipe": "training.outliers",
        "seed": args.seed,
        "on masks": math.ceil(args.share * ON_MASKS),
        "through the solver": math.ceil(args.share * THROUGH_SOLVER),
    }
    parameters = untrained(np.random.default_rng(args.seed))
    parameters = train(parameters, pictures, MANY_FAULTS, 1, recipe, args.output / "outliers.checkpoint")
    last = {
        "seed": args.seed + 1,
        "on masks": 0,
        "through the solver": math.ceil(args.share * ON_SOUND_PICTURES),
    }
    recipe = recipe | last | {"parent": recipe}
    parameters = train(
        parameters, pictures, FEW_FAULTS, 0.35, recipe, args.output / "outliers-end.checkpoint"
    )
    archive.write(args.output / "outliers.npz", "network", 1, {"provenance": recipe}, parameters, True)
    print(f"Wrote {args.output / 'outliers.npz'}; copy it into nlrd_jax/_outliers/ to ship it.")


if __name__ == "__main__":
    main()
