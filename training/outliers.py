"""Remake the network that weighs each pixel: `python -m training.outliers`.

It first learns the true masks, and then what serves the frozen `fast` preset best, on pictures of which more
and more are sound. A last stage adds the hardest scenes, and teaches the noise at each place. Run it again
after an interruption, and it resumes to the same result.
"""

import argparse
import functools
import math
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import nlrd_jax as nlrd
from nlrd_jax import kernels
from nlrd_jax._apply.outliers import network, residuals
from nlrd_jax._estimate.noise.estimator import noise_spectrum
from nlrd_jax._networks.weights import load
from nlrd_jax._numerics import spectral
from nlrd_jax.core._problems import Measurement
from nlrd_jax.core._running import run
from nlrd_jax.io import _archive
from nlrd_jax.physics._borders import padded
from nlrd_jax.physics._convolution import Convolution
from training import networks
from training.faults import FEW_FAULTS, HARD_CASES, MANY_FAULTS, random_scene
from training.pictures import colour_training_set, with_repeats

SIDE, BATCH = 96, 4
ON_MASKS, THROUGH_SOLVER, ON_SOUND_PICTURES, ON_HARD_CASES = 9_000, 5_000, 4_500, 6_000
# The first stages end when they have gone this share of the way to a learning rate of 0.
SPENT = 18_500 / 22_000
# How much the true masks still count, once the result is scored.
MASK_WEIGHT = 2.0
# A squared error, in gray levels, that nobody sees.
UNSEEN = 3.0
# Its updates, and the share of its change that is kept.
FINE_TUNING, KEPT = 3_500, 0.5
WIDE = set(network.SHAPES) - {"conditions", "pixel_in", "pixel_out"}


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
    spectrum: np.ndarray


def example(pictures, mixture, rng):
    scene, observed = random_scene(pictures, SIDE, mixture, rng)
    fields = vars(scene) | {
        "f": scene.observed,
        "observed": observed,
        "kernel": kernels.embedded(scene.kernel, observed.shape),
        "noise": scene.noise * rng.lognormal(0, 0.1),
        "misjudged": rng.lognormal(0, 0.25),
        "spectrum": noise_spectrum([np.where(observed, scene.observed, np.nan)], scene.kernel),
    }
    return Example(**{name: np.asarray(x, np.float32) for name, x in fields.items()})


def mask_loss(logits, x):
    """A pixel counts by how far it stands out, be it an outlier, which would ring, or a star."""
    blurred = spectral.convolve(x.clean, x.kernel)
    of_outlier = jnp.abs(x.f - blurred) / (3 * x.noise)
    of_light = (1 - x.solvable) * jnp.maximum(x.f - jnp.median(x.f), 0) / (3 * x.noise)
    weight = 1 + jnp.log1p(jnp.where(x.outlier > 0, of_outlier, of_light))
    outlier = weight * optax.sigmoid_binary_cross_entropy(logits.outlier, x.outlier)
    kept = optax.sigmoid_binary_cross_entropy(logits.kept, x.kept)
    # The root lets a few bad pixels count beside a large area.
    return x.labelled * jnp.sqrt(jnp.mean(outlier + kept / 2, where=x.observed > 0) + 1e-3)


def harm(error, x):
    """How much worse than the input the result is, block by block."""

    def by_block(values):
        sums = (x.observed * values).reshape(SIDE // 16, 16, -1, 16).mean((1, 3))
        return jnp.log(sums + UNSEEN)

    return jnp.mean(jax.nn.relu(by_block(error) - by_block((x.f - x.clean) ** 2)))


def result_loss(logits, x, power, usual):
    """The logarithm of the result's squared error: over the picture, and over what should be kept."""
    weights = x.observed * (1 - network.share(logits.outlier))
    mended, least = residuals.inpainted(x.f, weights, power), usual * jnp.exp(logits.noise)
    local = jnp.where(weights > 0, jnp.sqrt(network.soft_maximum(x.noise**2, least**2)), x.noise)
    seen = (weights > 0).astype(jnp.float32)
    measurement = Measurement(mended, Convolution(x.kernel), seen, noise=x.noise, local_noise=local)
    u = run(nlrd.load("fast"), measurement, checkpoint=False).u
    error = (u + network.share(logits.kept) * (x.f - u) - x.clean) ** 2
    kept = x.kept * x.observed
    of_kept = jnp.log(jnp.sum(error * kept) / (jnp.sum(kept) + 1) + 1) * jnp.minimum(4 * jnp.mean(kept), 0.5)
    return jnp.log(jnp.mean(error, where=x.observed > 0) + 1) + of_kept + harm(error, x)


def noise_loss(logits, x, usual):
    """Against a little under all that the stated blur leaves unexplained nearby."""
    sound, nearby = x.observed * (1 - x.outlier), jnp.exp(-14 * spectral.laplacian(x.f))
    squares = jnp.minimum((x.f - spectral.convolve(x.clean, x.kernel)) ** 2, (12 * x.noise) ** 2)
    total, count = (jnp.abs(spectral.filtered(sound * y, nearby)) for y in (squares, 1))
    target = jnp.log(0.65 * (total + 1e-3 * x.noise**2) / (count + 1e-3) / usual**2) / 2
    return jnp.mean(sound * optax.huber_loss(logits.noise - target, delta=0.2)) * 5


def loss(parameters, x, through_solver, is_last):
    otf = spectral.transfer_function(x.kernel, x.f.shape)
    f, power = x.observed * (x.f - jnp.median(x.f)), spectral.abs2(otf)
    guess = residuals.inpainted(f, x.observed, power, iterations=4)
    whitening = residuals.whitening(x.spectrum, guess)
    sizes = jnp.abs(
        residuals.residual(whitening * spectral.fft(guess), power, residuals.WIENER_WEIGHTS[1], guess)
    )
    usual = x.misjudged * (
        residuals.usual_size(
            sizes[::2, ::2].ravel(), ((x.observed > 0) & residuals.varies(guess))[::2, ::2].ravel()
        )
        + 1e-3
    )
    f = network.clipped(f, x.observed, usual) if is_last else f
    first, second = network.both_looks(parameters, f, x.observed, otf, whitening, usual)
    value = MASK_WEIGHT * (mask_loss(first, x) / 2 + mask_loss(second, x))
    if through_solver:
        return value + result_loss(second, x, power, usual) + (noise_loss(second, x, usual) if is_last else 0)
    # The solver cannot judge point sources, whose noise should be left as it is stated.
    return value + 0.1 * jnp.mean(jax.nn.relu(second.noise - jnp.log(x.noise / usual) + 0.3) ** 2)


def untrained(rng):
    gains = {"conditions": 0.05, "fine": 0.5, "coarse": 0.5, "context": 0.3, "up": 0.5, "pixel_out": 0.3}
    return {
        name: rng.normal(0, gains.get(name, 1) / math.sqrt(shape[-2]), shape).astype(np.float32)
        for name, shape in network.SHAPES.items()
    }


def train(pictures, recipe, folder):
    """The last stage starts a new optimiser, and the output for the noise afresh."""
    *stages, last = np.cumsum(recipe["updates"]).tolist()
    parameters = untrained(np.random.default_rng(recipe["seed"]))
    gradient = networks.clipped_gradient(loss, (2, 3))

    def gradients(parameters, made, rng, is_last=False):
        mixture = HARD_CASES if is_last else MANY_FAULTS if made <= stages[1] else FEW_FAULTS
        batch = (example(pictures, mixture, rng) for _ in range(BATCH))
        return [
            gradient(parameters, x, bool(x.solvable and (is_last or made > stages[0])), is_last)
            for x in batch
        ]

    method = networks.optimizer(parameters, round(stages[-1] / SPENT), WIDE)
    parameters = networks.train(
        parameters, gradients, method, stages[-1], recipe, folder / "outliers.checkpoint"
    )
    parameters = jax.tree.map(np.array, parameters)
    parameters["pixel_out"][:, -1] = parameters["conditions"][:, -1] = 0
    return networks.train(
        parameters,
        functools.partial(gradients, is_last=True),
        networks.optimizer(parameters, last - stages[-1], WIDE, rate=0.4),
        last - stages[-1],
        recipe | {"seed": recipe["seed"] + 1},
        folder / "outliers-last.checkpoint",
    )


def fine_tune(pictures, recipe, folder):
    """The shipped network, on scenes with correlated noise and strong compression too."""
    parameters = dict(load("outliers"))
    parameters["conditions"] = padded(parameters["conditions"], network.SHAPES["conditions"])
    gradient, (updates,) = networks.clipped_gradient(loss, (2, 3)), recipe["updates"]

    def gradients(parameters, _, rng):
        batch = (example(pictures, HARD_CASES, rng) for _ in range(BATCH))
        return [gradient(parameters, x, bool(x.solvable), True) for x in batch]

    method = networks.optimizer(parameters, updates, WIDE, rate=0.3)
    tuned = networks.train(
        parameters, gradients, method, updates, recipe, folder / "outliers-tuned.checkpoint"
    )
    return jax.tree.map(lambda old, new: old + KEPT * (new - old), parameters, tuned)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--share", type=float, default=1.0, help="take this share of the updates, as a trial")
    parser.add_argument("--fine-tune", action="store_true", help="start from the shipped network")
    args = parser.parse_args()
    pictures = colour_training_set(args.seed, generated=70 if args.share >= 0.01 else 1)
    pictures = with_repeats(pictures, np.random.default_rng(args.seed))
    stages = [FINE_TUNING] if args.fine_tune else [ON_MASKS, THROUGH_SOLVER, ON_SOUND_PICTURES, ON_HARD_CASES]
    recipe = {"recipe": "training.outliers" + " --fine-tune" * args.fine_tune, "seed": args.seed}
    recipe["updates"] = [math.ceil(args.share * n) for n in stages]
    parameters = (fine_tune if args.fine_tune else train)(pictures, recipe, args.output)
    _archive.write(args.output / "outliers.npz", "network", 1, {"provenance": recipe}, parameters, True)
    print(f"Wrote {args.output / 'outliers.npz'}; copy it into nlrd_jax/_networks/ to ship it.")


if __name__ == "__main__":
    main()
