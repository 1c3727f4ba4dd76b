"""Remake the model that finds kernels: `python -m training.edges`.

It learns from its own mistakes. Many searches are kept going from coarse scales to fine, and each update
takes one round of two of them, and lowers the error of the kernels that come out.
"""

import argparse
import json
import math
from collections.abc import Generator
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft

import nlrd_jax as nlrd
from nlrd_jax import kernels
from nlrd_jax._estimate.blind import edges, scales
from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.compiling import SMALL_CONVOLUTIONS, supported
from nlrd_jax.core._problems import Measurement
from nlrd_jax.learning._constraints import constrain, unconstrain
from training import networks, shakes
from training.degradations import log_uniform
from training.pictures import colour_training_set, texture
from training.presets import Stage, log_error, of_steps, optimizer

STAGE = Stage("edges", 14000, 120, (0.6, 0))
SIDE, COARSE_CROP, SEARCHES, BATCH = 32, 72, 96, 2


class Round(NamedTuple):
    measurement: Measurement
    kernel: np.ndarray
    allowed: np.ndarray
    truth: np.ndarray
    clean: np.ndarray


def extent(kernel):
    return max(np.ptp(places) for places in np.nonzero(kernel > 0.1 * kernel.max())) + 1


def seen_at(level, gray, blur, how, rng):
    """A crop with open borders at one scale, what it shows, its kernel and its noise."""
    # A camera clips and sharpens on its own pixels, which are finer than those of a coarse scale.
    zoom = 2 if rng.uniform() < (0.7 if level else 0.25) and (level > 1 or how.power > 1) else 1
    kernel = kernels.normalised(kernels.narrowed(blur(zoom), scales.RATIO**-level).clip(0))
    truth = kernel if zoom == 1 else kernels.narrowed(kernel, 0.5).clip(0)
    truth = kernels.normalised(kernels.embedded(truth, (SIDE, SIDE)))
    n = STAGE.crop if extent(truth) > 9 or rng.uniform() < 0.35 else COARSE_CROP
    scale = min(max(zoom * scales.RATIO ** -rng.uniform(0, level), zoom * n / min(gray.shape)), 1)
    gray = scales.shrunk(gray, scale).clip(0)
    # The search looks where there are edges.
    gray = max((shakes.cropped(gray, zoom * n, rng) for _ in range(2)), key=np.std)
    noise = log_uniform(rng, 0.7, 6) * rng.uniform(0.5, 1) ** level
    pair = shakes.photograph(gray, kernel, how, noise, rng)
    observed, clean = pair if zoom == 1 else shakes.halved(pair)
    reach = [np.abs(places - SIDE // 2).max() + 1 for places in np.nonzero(truth > 0.02 * truth.max())]
    seen = np.zeros((n, n), bool)
    seen[reach[0] : -reach[0], reach[1] : -reach[1]] = True
    # The search stretches the whole picture, of which this is a part.
    gain = rng.uniform(150, 255) / max(
        np.quantile(observed[::2, ::2], rng.uniform(0.97, 1)), 255 * how.darkness / 1.5
    )
    return np.where(seen, gain * observed, np.nan), gain * clean, truth, gain * noise / zoom


def aligned(kernel, truth):
    """The kernel, moved to where it best matches the truth. A picture cannot tell such moves."""
    match = fft.irfft2(fft.rfft2(truth) * fft.rfft2(kernel).conj())
    peak = np.array(np.unravel_index(match.argmax(), match.shape))
    shift = (peak + SIDE // 2) % SIDE - SIDE // 2
    return np.roll(kernel, shift, (0, 1))


def search(pictures, rng) -> Generator[Round, np.ndarray, None]:
    """Endless searches. Each yields a round, and is sent the kernel that came of it."""
    while True:
        blur, how = shakes.true_blur(rng), shakes.style(rng)
        gray = shakes.view(pictures[rng.integers(len(pictures))], rng)
        support = max(extent(blur(1)) * rng.uniform(1.1, 3), rng.uniform(5, 14))
        kernel = np.ones((1, 1))
        for level in range(round(2 * math.log2(support / 5)), -1, -1):
            area, clean, truth, noise = seen_at(level, gray, blur, how, rng)
            kernel = aligned(scales.enlarged(kernel, SIDE), truth)
            for done in range(rng.integers(2, 9 if not level else 5 if extent(truth) > 3 else 3)):
                measurement = edges.posed(
                    area, kernels.embedded(kernel, area.shape), noise * rng.lognormal(0, 0.2), done
                )
                arrays = kernel, scales.room_to_grow(kernel, support / scales.RATIO**level), truth, clean
                kernel = scales.cleaned((yield Round(measurement, *(x.astype(np.float32) for x in arrays))))


def kernel_error(found, truth):
    """About the harm that the error does to a restored picture, at the best small shift."""
    like = jnp.zeros((2 * SIDE, 2 * SIDE), truth.dtype)
    found, truth = (spectral.transfer_function(k, like.shape) for k in (found, truth))
    laplacian = spectral.laplacian(like)
    weight = 1 / ((laplacian + 0.03) * (spectral.abs2(truth) + 0.02 * laplacian + 0.02))
    error = found - truth
    for omega in spectral.frequencies(like.shape):
        moved = 1j * omega.astype(np.float32) * truth
        error -= (
            moved * jnp.sum(weight * (moved.conj() * error).real) / jnp.sum(weight * spectral.abs2(moved))
        )
    return jnp.mean(weight * spectral.abs2(error))


def start() -> edges.EdgeFinder:
    model = nlrd.load("balanced")
    model = model.replace(steps=4, **of_steps(model, (0, 1, 2, 4)))
    values = {name: getattr(model, name) for name in (*model.ranges, "steps")}
    rng, shapes = np.random.default_rng(0), {"judging": (32, 48), "prior_out": (288, 4)}
    values |= {name: rng.normal(0, 0.003, shape) for name, shape in shapes.items()}
    values |= {"prior_in": rng.normal(0, 0.1, (144, 32)), "prior_mid": rng.normal(0, 0.05, (288, 32))}
    slopes = np.array([[2.0, 0, 0], [0, 0, -0.5], [0, 0, 0], [0, 0, 0], [-1, 0, 2]])
    return edges.EdgeFinder(**values, refills=1, fills=6, judging_slope=slopes)


def train(model, pictures, stage, recipe, checkpoint):
    rng, method = np.random.default_rng(recipe["seed"]), optimizer(stage)
    free = unconstrain(model, list(model.ranges))
    searches = [search(pictures, rng) for _ in range(SEARCHES)]
    rounds = list(map(next, searches))

    def loss(free, now):
        current = constrain(model, free)
        normal, u, _ = edges.equations(current, now.measurement, SIDE)
        found = edges.improved(current, normal, now.kernel, now.allowed)
        error = jnp.log(kernel_error(found, now.truth) + 0.012)
        return error + 0.15 * log_error(u * now.measurement.mask, now.clean * now.measurement.mask), (
            found,
            error,
        )

    gradient = jax.jit(jax.grad(loss, has_aux=True), compiler_options=supported(SMALL_CONVOLUTIONS))

    def gradients(free, made, _):
        slopes, errors = [], []
        for index in rng.choice(SEARCHES, BATCH, replace=False):
            slope, (found, error) = gradient(free, rounds[index])
            rounds[index] = searches[index].send(np.asarray(found, float))
            slopes.append(slope)
            errors.append(float(error))
        return [(np.mean(errors), jax.tree.map(lambda *x: np.nan_to_num(sum(map(np.asarray, x))), *slopes))]

    free = networks.train(free, gradients, method, stage.updates, recipe, checkpoint)
    return jax.tree.map(np.asarray, constrain(model, free))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--share", type=float, default=1.0, help="take this share of the updates, as a trial")
    args = parser.parse_args()
    rng = np.random.default_rng(args.seed)
    pictures = colour_training_set(args.seed, generated=70 if args.share >= 0.01 else 1)
    stage = STAGE._replace(updates=math.ceil(args.share * STAGE.updates))
    path = args.output / "edges.npz"
    recipe = {"recipe": "training.edges", "from": "balanced", "seed": args.seed, "updates": stage.updates}
    pictures += [texture(rng) for _ in range(6)]
    model = train(start(), pictures, stage, recipe, args.output / "edges.checkpoint.npz")
    nlrd.save(model.replace(provenance=json.dumps(recipe | {"made": stage.updates})), path)
    print(f"Wrote {path}; copy it into nlrd_jax/_networks/ to ship it.")


if __name__ == "__main__":
    main()
