"""Remake the network that estimates noise: `python -m training.noise_estimator`."""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from scipy import ndimage

from nlrd_jax import Noise, degrade, kernels
from nlrd_jax._estimate.colour import principal_axes
from nlrd_jax._estimate.noise.block_spectra import blocks_of, evidence
from nlrd_jax._estimate.noise.estimator import predict
from training import detectors, perceptrons
from training.captures import (
    IN_COLOUR,
    KINDS,
    Capture,
    capture,
    equivalent_noise,
    filtered,
    frequencies,
    transfer,
)
from training.degradations import log_uniform, some_blur
from training.pictures import colour_training_set, page, pattern, texture

WIDTHS = (128, 128, 128)
JITTER = 0.1
ANCHORS = (0.05, 0.3, 0.55, 0.8, 0.97)


class Lesson(NamedTuple):
    """`curve` and `variance`, the truth, are at five levels of brightness, in units of the reference."""

    features: np.ndarray
    curve: np.ndarray
    variance: np.ndarray
    spectrum: np.ndarray
    width: float


def contradicted(rng):
    """A stated kernel, the one that acts, and the share of the first's width that best matches it."""
    stated = some_blur(rng)
    if rng.uniform() < 0.75:
        width = 0.0 if rng.uniform() < 0.15 else 0.85 * rng.uniform() ** 0.5
        return (stated, kernels.narrowed(stated, width)), width
    actual, grid, shares = some_blur(rng), (48, 48), np.linspace(0, 1, 6)
    prior, truth = 1 / (sum(nu**2 for nu in frequencies(grid)) + 1e-2), transfer(actual, grid)
    errors = [
        np.sum(prior * np.abs(transfer(kernels.narrowed(stated, s), grid) - truth) ** 2) for s in shares
    ]
    return (stated, actual), shares[np.argmin(errors)]


def misjudged(rng):
    """A kernel as a user guesses it: at a wrong angle, which no narrowing mends, or somewhat too wide."""
    if rng.uniform() < 0.5:
        stated, width = (
            some_blur(rng) if rng.uniform() < 0.5 else kernels.gaussian(rng.uniform(1, 3)),
            rng.uniform(0.5, 1),
        )
        return (stated, kernels.narrowed(stated, width)), width
    length, angle, is_thin = rng.uniform(5, 25), rng.uniform(0, 180), rng.uniform() < 0.4

    def streak(length, angle):
        # Both are drawn alike, or the drawing would give the answer away.
        fine = kernels.motion(3 * length, angle)
        return kernels.resampled(fine, 1 / 3) if is_thin else kernels.motion(length, angle)

    return (streak(length * rng.uniform(0.9, 1.12), angle + rng.uniform(-14, 14)), streak(length, angle)), 1.0


def with_lamps(shot, kernel, rng):
    lamps = np.zeros(shot.observed.shape)
    for y, x in rng.integers(lamps.shape[1], size=(rng.integers(1, 6), 2)):
        lamps[:, y : y + rng.integers(1, 7), x : x + rng.integers(1, 7)] = log_uniform(rng, 300, 8000)
    return shot._replace(
        observed=np.minimum(shot.observed + filtered(lamps, transfer(kernel, lamps.shape)), 255)
    )


def enlarged(picture, rng):
    """Interpolation after the capture, whose aliases a smooth response lacks."""
    factor, order, side = log_uniform(rng, 1.3, 3), rng.choice([1, 3, 3, 5]), len(picture)
    small = picture[: round(side / factor), : round(side / factor)] @ rng.dirichlet(np.ones(3))
    family, size = (
        (kernels.gaussian, rng.uniform(0.5, 1.6))
        if rng.uniform() < 0.7
        else (kernels.disk, rng.uniform(1, 3))
    )
    grain = rng.normal(0, log_uniform(rng, 1, 10), small.shape)
    clean, blurred, noise = (
        ndimage.zoom(x, side / len(small), order=order, mode="grid-wrap", grid_mode=True)[None]
        for x in (small, filtered(small, transfer(family(size), small.shape)), grain)
    )
    observed = blurred + noise if rng.uniform() < 0.6 else np.round(blurred + noise)
    return Capture(
        observed, clean, family(size * side / len(small)), observed - blurred, 0 * noise, Noise(1), False
    )


def star_field(picture, rng):
    """Points on a sky that may hold a faint picture."""
    kernel = kernels.gaussian(rng.uniform(0.8, 2.5)) if rng.uniform() < 0.6 else some_blur(rng)
    sky = log_uniform(rng, 5, 3000) * (1 + rng.choice([0, rng.uniform(0, 1)]) * picture.mean(-1) / 255)
    places = rng.integers(len(sky), size=(2, int(log_uniform(rng, 3, 150))))
    sky[*places] += log_uniform(rng, 300, 1e5) / kernel.max() * 10 ** rng.uniform(-2.5, 0, places.shape[1])
    blurred = filtered(sky[None], transfer(kernel, sky.shape))
    gain = 255 / blurred.max()
    curve = Noise(gain * log_uniform(rng, 1, 15), gain * rng.choice([1, 1, 1, 0]))
    observed = degrade(gain * blurred, None, noise=curve, seed=rng)
    return Capture(observed, gain * sky[None], kernel, observed - gain * blurred, 0 * blurred, curve, True)


# The chance of each kind of scene, and for some, that a kernel is stated.
SUBJECTS = {capture: 0.68, enlarged: 0.045, star_field: 0.035}
SUBJECTS |= {detectors.instrument: 0.12, detectors.sharp_scene: 0.07, detectors.developed: 0.05}
BLURRED = {detectors.instrument: 0.3, detectors.sharp_scene: 0.15, detectors.developed: 0.95}


def examples(pictures, rng, subjects=SUBJECTS, misstated=None):
    """What one capture teaches: as gray, or in one band and in each of its planes."""
    picture = pictures[rng.integers(len(pictures))]
    side = max(n for n in (96, 128, 160, 192) if n <= min(picture.shape[:2]))
    top, left = (rng.integers(n - side + 1) for n in picture.shape[:2])
    kind = rng.choice(list(KINDS), p=list(KINDS.values()))
    colour = rng.uniform() < (0.6 if kind in IN_COLOUR else 0.08)
    blurs, width = contradicted(rng) if rng.uniform() < 0.25 else (None, 1.0)
    blurs, width = misstated(rng) if misstated else (blurs, width)
    picture, subject = (
        picture[top : top + side, left : left + side],
        rng.choice(list(subjects), p=list(subjects.values())),
    )
    if subject is capture:
        shot = capture(picture, rng, colour=colour, kind=kind, blurs=blurs)
        if rng.uniform() < 0.06:
            shot = with_lamps(shot, shot.kernel if blurs is None else blurs[1], rng)
    else:
        blur = [some_blur(rng)] if rng.uniform() < BLURRED.get(subject, 0) else []
        shot, colour, width = subject(picture, rng, *blur), False, 1.0
    mixtures = [np.eye(3)[rng.integers(3)], *principal_axes([shot.observed])[0]] if colour else [np.ones(1)]
    for index, mixture in enumerate(mixtures):
        blocks = blocks_of([np.tensordot(mixture, shot.observed, 1) / 255])
        if blocks is None:
            continue
        blocks = blocks._replace(fine=None) if rng.uniform() < 0.04 else blocks  # as for a small picture
        found, noise = evidence(blocks, shot.kernel), equivalent_noise(shot, mixture)
        levels = np.quantile(blocks.level, ANCHORS)
        # A chroma plane does not show how bright its pixels are.
        signal = 255 * levels / mixture.sum() if index < 2 else np.full(len(levels), shot.clean.mean())
        variance = noise.variance(signal) / 255**2 / found.reference
        yield Lesson(
            found.features,
            found.dark + found.slope * (levels - found.lowest),
            variance,
            noise.spectrum,
            width,
        )


def loss(layers, batch):
    prediction, too_wide = predict(layers, batch.features), batch.width < 0.87
    variance = jnp.logaddexp(prediction.flat[:, None], prediction.rising[:, None] + jnp.log(batch.curve))
    error = variance - jnp.log(batch.variance)
    # Too low a level rings, while too high a one only leaves the picture softer.
    level = jnp.mean(optax.huber_loss(error, delta=0.25) * jnp.where(error < 0, 1.4, 1), 1) * 4
    spectrum = optax.huber_loss(prediction.spectrum - batch.spectrum, delta=0.2).sum(1) * 2
    doubt = optax.sigmoid_binary_cross_entropy(prediction.too_wide, too_wide)
    width = optax.huber_loss(prediction.width - batch.width, delta=0.1) * too_wide * 20
    return jnp.mean((level + spectrum) * (batch.width > 0.6) + 0.7 * doubt + width)


def train(data, updates, rng):
    layers = perceptrons.untrained((data.features.shape[1], *WIDTHS, 7), rng)
    return perceptrons.train(layers, loss, data, rng, updates=updates, batch=1024, jitter=JITTER)


def textures(count, seed):
    """With no blur, texture and correlated noise differ mainly in their amplitude."""
    rng = np.random.default_rng([seed, 1])
    pictures = [pattern(rng, [texture(rng), page(rng)]) for _ in range(count // 300 + 1)]
    return [lesson for _ in range(count) for lesson in examples(pictures, rng, {detectors.even_texture: 1})]


def guesses(pictures, count, seed):
    rng = np.random.default_rng([seed, 2])
    found = [lesson for _ in range(count) for lesson in examples(pictures, rng, {capture: 1}, misjudged)]
    # Narrowing a kernel that is only turned does harm, so those examples count more.
    return found + 2 * [lesson for lesson in found if lesson.width == 1]


def gather(captures, seed):
    pictures, rng = colour_training_set(seed, generated=min(120, captures // 20)), np.random.default_rng(seed)
    # Print and even textures have no quiet blocks, which makes them the hardest cases.
    pictures += [make(rng) for make in (page, texture) for _ in range(len(pictures) // 10)]
    found = [lesson for _ in range(captures) for lesson in examples(pictures, rng)]
    found += textures(captures // 15, seed) + guesses(pictures, captures // 9, seed)
    return Lesson(*(np.array(x, "f4") for x in zip(*found, strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs"))
    parser.add_argument("--captures", type=int, default=45_000)
    parser.add_argument("--updates", type=int, default=3000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    data = gather(args.captures, args.seed)
    layers = train(data, args.updates, np.random.default_rng(args.seed))
    perceptrons.save(layers, "noise_estimator", args)


if __name__ == "__main__":
    main()
