"""Remake the network that knows a field of stars: `python -m training.star_classifier`."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import optax

from nlrd_jax import Noise, degrade, kernels
from nlrd_jax._estimate.star_classifier import evidence
from nlrd_jax._networks.layers import perceptron
from training import captures, faults, perceptrons, skies
from training.captures import transfer
from training.correlation import filtered
from training.degradations import log_uniform, some_blur
from training.pictures import colour_training_set, with_repeats


class Lesson(NamedTuple):
    features: np.ndarray
    holds_stars: float


def smooth_bodies(side, rng):
    """Shaded balls, rods and shells with no texture, bright or dark, as in a planet or a test object."""
    (y, x), total = np.indices((side, side)) / side - 0.5, 0
    for _ in range(rng.integers(1, 4)):
        turn, (top, left), size = rng.uniform(0, np.pi), rng.uniform(-0.3, 0.3, 2), rng.uniform(0.12, 0.6)
        across = (y - top) * np.cos(turn) + (x - left) * np.sin(turn)
        along = (x - left) * np.cos(turn) - (y - top) * np.sin(turn)
        depth = 1 - (across**2 + rng.choice([0, rng.uniform(), 1]) * along**2) / size**2
        total += log_uniform(rng, 0.3, 8) * depth.clip(0) ** rng.uniform(0.15, 0.9)
    return 255 * (np.exp(-total) if rng.uniform() < 0.5 else total / (total.max() + 1e-9))


def dark_picture(picture, rng):
    """What is mostly dark and yet no sky: a night with lamps, glowing bodies, or pale print on black."""
    gray, kind = picture.mean(-1).clip(0, 255), rng.uniform()
    if kind < 0.12:
        gray = smooth_bodies(len(gray), rng)
    elif kind < 0.4:
        gray = captures.on_dark_ground(gray[None], rng)[0]
    elif kind < 0.5:
        gray = (
            220
            * np.maximum(faults.lettering(len(gray), rng), faults.markings(len(gray), rng) * rng.integers(2))
            + 10
        )
    else:
        gray = 255 * log_uniform(rng, 0.15, 1) * (gray / 255) ** rng.uniform(1, 3)
    for y, x in rng.integers(len(gray), size=(int(log_uniform(rng, 1, 15)) * (kind > 0.65), 2)):
        gray[y : y + rng.integers(1, 7), x : x + rng.integers(1, 7)] = log_uniform(rng, 200, 2e4)
    kernel = some_blur(rng) if rng.uniform() < 0.6 else kernels.gaussian(rng.uniform(0.7, 2.5))
    noise = Noise(log_uniform(rng, 0.3, 20), rng.choice([0, log_uniform(rng, 0.1, 30)]))
    noise = Noise(log_uniform(rng, 0.005, 1)) if rng.uniform() < (0.6 if kind < 0.12 else 0.15) else noise
    f = degrade(filtered(gray, transfer(kernel, gray.shape)), None, noise=noise, seed=rng)
    return np.minimum(f, rng.choice([255, 255, np.inf])), np.sqrt(noise.variance(np.quantile(f, 0.1)))


def lesson(pictures, rng):
    picture, is_sky = pictures[rng.integers(len(pictures))], rng.uniform() < 0.5
    side = max(n for n in (96, 128, 192) if n <= min(picture.shape[:2]) and (n == 96 or rng.uniform() < 0.6))
    if is_sky:
        f, noise = skies.sky((side, side), 0.8, rng, has_stars=rng.uniform() < 0.8)[0], 1.0
        f = np.minimum(f, f.max() * rng.choice([1, 1, log_uniform(rng, 0.03, 1)]))
    else:
        f, noise = dark_picture(faults.crop([picture], side, rng), rng)
    features = evidence(f, noise * rng.lognormal(0, 0.35))
    return Lesson(features, is_sky)


def loss(layers, batch):
    return optax.sigmoid_binary_cross_entropy(
        perceptron(layers, batch.features)[:, 0], batch.holds_stars
    ).mean()


def train(pictures, count, updates, rng):
    # The darkest are of the night sky.
    pictures = [picture for picture in pictures if np.median(picture) > 25]
    data = Lesson(*map(np.array, zip(*(lesson(pictures, rng) for _ in range(count)), strict=True)))
    layers = perceptrons.untrained((data.features.shape[1], 48, 48, 1), rng)
    return perceptrons.train(layers, loss, data, rng, updates=updates, batch=256, jitter=0.15)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs"))
    parser.add_argument("--captures", type=int, default=6000)
    parser.add_argument("--updates", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng = np.random.default_rng(args.seed)
    pictures = with_repeats(colour_training_set(args.seed, generated=min(70, args.captures // 20)), rng)
    perceptrons.save(train(pictures, args.captures, args.updates, rng), "star_classifier", args)


if __name__ == "__main__":
    main()
