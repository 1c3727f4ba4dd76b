"""Remake the model that finds kernels: `python -m training.edges`.

It learns from its own mistakes. Many searches are kept going from coarse scales to fine, and each update
takes one round of two of them, and lowers the error of the kernels that come out.
"""

import argparse
import math
from collections.abc import Generator
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import fft, ndimage
from skimage import transform

import nlrd_jax as nlrd
from nlrd_jax import kernels
from nlrd_jax._blind import edges, scales
from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.compiling import SMALL_CONVOLUTIONS, supported
from nlrd_jax.core._problems import Measurement
from nlrd_jax.learning._constraints import constrain, unconstrain
from training import captures
from training.degradations import log_uniform
from training.pictures import colour_training_set, texture
from training.presets import Stage, log_error, of_steps, optimizer

STAGE = Stage("edges", 9000, 120, (0.6, 0))
SIDE, COARSE_CROP, SEARCHES, BATCH = 32, 72, 96, 2


class Round(NamedTuple):
    measurement: Measurement
    kernel: np.ndarray
    allowed: np.ndarray
    truth: np.ndarray
    clean: np.ndarray


def uneven_shake(rng):
    """A hand lingers and hurries, so the path is bright in places and faint in others."""
    size, count = rng.uniform(2, 13), 400
    velocity = ndimage.gaussian_filter1d(rng.normal(size=(2, 3 * count)), log_uniform(rng, 15, 120))
    velocity = velocity[:, count:-count] / velocity.std() + rng.normal(size=(2, 1)) * rng.uniform()
    path = np.cumsum(velocity * np.hypot(*velocity) ** rng.uniform(0, 1), 1)
    path -= path.mean(1, keepdims=True)
    path *= size / np.abs(path).max()
    rows, columns = np.exp(-((np.arange(29) - 14 - path[..., None]) ** 2) / (2 * rng.uniform(0.4, 0.9) ** 2))
    return rows.T @ columns


def true_blur(rng):
    kind = rng.choice(["shake", "streak", "disk", "gaussian", "none"], p=[0.55, 0.12, 0.1, 0.13, 0.1])
    if kind == "shake":
        kernel = uneven_shake(rng)
    elif kind == "streak":
        kernel = kernels.motion(rng.uniform(3, 26), rng.uniform(0, 180))
    elif kind == "disk":
        kernel = kernels.disk(log_uniform(rng, 1.2, 7))
    else:
        kernel = kernels.gaussian(log_uniform(rng, 0.7, 3)) if kind == "gaussian" else np.ones((1, 1))
    return kernels.normalised(kernels.embedded(kernel, (SIDE, SIDE)))


def extent(kernel):
    return max(np.ptp(places) for places in np.nonzero(kernel > 0.1 * kernel.max())) + 1


def view(picture, rng):
    """A gray picture, turned at random. Squeezing some gives them the long lines of streets and horizons."""
    gray = np.rot90(picture, rng.integers(4))[:: rng.choice([-1, 1])] @ rng.dirichlet(np.ones(3))
    if rng.uniform() < 0.25:
        gray = np.vstack([gray, gray[::-1, ::-1]] * 2)
        gray = transform.rescale(gray, (1 / rng.uniform(1.5, 4), 1), order=1, anti_aliasing=True)
        gray = transform.rotate(gray, rng.choice([0, rng.uniform(0, 90)]), order=3, mode="reflect")
        gray = np.rot90(gray, rng.integers(2))
    return gray


def photograph(gray, kernel, coarse, rng):
    """A crop with open borders, what it shows, and its noise. Coarse scales have less of that."""
    n = STAGE.crop if extent(kernel) > 9 or (not coarse and rng.uniform() < 0.5) else COARSE_CROP
    low, high = np.quantile(gray[::3, ::3], [0.005, 0.995])
    gray = (gray - low) * rng.uniform(150, 255) / max(high - low, 60)
    if coarse:
        gray = scales.shrunk(gray, min(max(scales.RATIO ** -rng.uniform(0, coarse), n / min(gray.shape)), 1))
    gray = np.pad(gray, (0, max(n - min(gray.shape), 0)), "reflect")
    top, left = (rng.integers(size - n + 1) for size in gray.shape)
    clean = gray[top : top + n, left : left + n].clip(0)
    gamma, noise = (
        (2.2 if rng.uniform() < 0.25 else 1),
        log_uniform(rng, 0.7, 6) * rng.uniform(0.5, 1) ** coarse,
    )
    light = 255 * (clean / 255) ** gamma
    for row, column in rng.integers(n, size=(rng.integers(1, 6) * (rng.uniform() < 0.12), 2)):
        light[row : row + rng.integers(1, 5), column : column + rng.integers(1, 5)] = log_uniform(
            rng, 300, 4000
        )
    blurred = 255 * (captures.filtered(light, captures.transfer(kernel, light.shape)).clip(0) / 255) ** (
        1 / gamma
    )
    observed = rng.normal(blurred, noise)
    if not coarse and rng.uniform() < 0.2:
        observed = captures.compressed(np.stack([observed] * 3), rng.uniform(65, 97), rng).mean(0)
    reach = [np.abs(places - SIDE // 2).max() + 1 for places in np.nonzero(kernel > 0.02 * kernel.max())]
    seen = np.zeros((n, n), bool)
    seen[reach[0] : -reach[0], reach[1] : -reach[1]] = True
    seen &= ~ndimage.maximum_filter(blurred > 258, 3)
    return np.where(seen, observed, np.nan), np.minimum(255 * (light / 255) ** (1 / gamma), 300), noise


def aligned(kernel, truth):
    """The kernel, moved to where it best matches the truth. A picture cannot tell such moves."""
    match = fft.irfft2(fft.rfft2(truth) * fft.rfft2(kernel).conj())
    peak = np.array(np.unravel_index(match.argmax(), match.shape))
    shift = (peak + SIDE // 2) % SIDE - SIDE // 2
    return np.roll(kernel, shift, (0, 1))


def search(pictures, rng) -> Generator[Round, np.ndarray, None]:
    """Endless searches. Each yields a round, and is sent the kernel that came of it."""
    while True:
        blur, picture = true_blur(rng), view(pictures[rng.integers(len(pictures))], rng)
        support = max(extent(blur) * rng.uniform(1.1, 3), rng.uniform(5, 14))
        levels = round(2 * math.log2(support / 5))
        kernel = np.ones((1, 1))
        for level in range(levels, -1, -1):
            kernel = scales.enlarged(kernel, SIDE)
            truth = kernels.normalised(
                kernels.embedded(kernels.narrowed(blur, scales.RATIO**-level), kernel.shape).clip(0)
            )
            kernel = aligned(kernel, truth)
            area, clean, noise = photograph(picture, truth, level, rng)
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
    rng, shapes = np.random.default_rng(0), {"judging": (32, 32), "prior_out": (288, 4)}
    values |= {name: rng.normal(0, 0.003, shape) for name, shape in shapes.items()}
    values |= {"prior_in": rng.normal(0, 0.1, (144, 32)), "prior_mid": rng.normal(0, 0.05, (288, 32))}
    return edges.EdgeFinder(**values, refills=1, fills=6, judging_slope=np.array([[2.0, 0], [-1, 0]]))


def train(model, pictures, stage, seed, save):
    rng, method = np.random.default_rng(seed), optimizer(stage)
    free = unconstrain(model, list(model.ranges))
    searches = [search(pictures, rng) for _ in range(SEARCHES)]
    rounds, state, errors = list(map(next, searches)), method.init(free), []

    def loss(free, now):
        current = constrain(model, free)
        normal, u = edges.equations(current, now.measurement, SIDE)
        found = edges.improved(current, normal, now.kernel, now.allowed)
        error = jnp.log(kernel_error(found, now.truth) + 0.012)
        return error + 0.3 * log_error(u * now.measurement.mask, now.clean * now.measurement.mask), (
            found,
            error,
        )

    gradient = jax.jit(jax.grad(loss, has_aux=True), compiler_options=supported(SMALL_CONVOLUTIONS))

    @jax.jit
    def update(free, state, gradients):
        changes, state = method.update(
            jax.tree.map(lambda *g: jnp.nan_to_num(sum(g)), *gradients), state, free
        )
        return optax.apply_updates(free, changes), state

    for made in range(1, stage.updates + 1):
        gradients = []
        for index in rng.choice(SEARCHES, BATCH, replace=False):
            slope, (found, error) = gradient(free, rounds[index])
            rounds[index] = searches[index].send(np.asarray(found, float))
            gradients.append(slope)
            errors.append(float(error))
        free, state = update(free, state, gradients)
        if made % 250 == 0 or made == stage.updates:
            print(f"{made} updates: error {np.mean(errors[-500:]):.3f}", flush=True)
            save(jax.tree.map(np.asarray, constrain(model, free)))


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
    train(
        start(), pictures + [texture(rng) for _ in range(6)], stage, args.seed, lambda m: nlrd.save(m, path)
    )
    print(f"Wrote {path}; copy it into nlrd_jax/_blind/ to ship it.")


if __name__ == "__main__":
    main()
