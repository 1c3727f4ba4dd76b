"""Remake the network that estimates noise: `python -m training.noise_estimator`."""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import ndimage

from nlrd_jax import Noise, kernels
from nlrd_jax._estimate.colour import principal_axes
from nlrd_jax._estimate.noise.block_spectra import blocks_of, evidence
from nlrd_jax._estimate.noise.network import DEPTH, OUTPUTS, predict
from nlrd_jax.physics import _spectra
from training import detectors, perceptrons, skies, specimens
from training.captures import IN_COLOUR, KINDS, Capture, capture, described, transfer
from training.correlation import filtered, frequencies
from training.degradations import log_uniform, some_blur
from training.pictures import colour_training_set, page, pattern, texture

WIDTH, CONTEXT, NARROW = 128, 14, 32
JITTER = 0.06
ANCHORS = (0.05, 0.3, 0.55, 0.8, 0.97)
GRID = (_spectra.SIDE,) * 2


class Lesson(NamedTuple):
    """The evidence, and the truth in units of its reference.

    Attributes:
        curve: The evidence's line at five intensities.
        variance: The variance of a pixel at each.
        spectrum: The relative power at each frequency.
        weights: How much each frequency bears on the result.
    """

    features: np.ndarray
    by_frequency: np.ndarray
    curve: np.ndarray
    variance: np.ndarray
    spectrum: np.ndarray
    weights: np.ndarray
    misfit: float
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
    observed, *_, kernel, noise = skies.sky(picture.shape[:2], 0, rng)
    observed = np.minimum(observed, observed.max() * rng.choice([1, 1, rng.uniform(0.02, 1)]))[None]
    return Capture(observed, observed, kernel, 0, 0, noise, True)


def stack(picture, rng):
    """Its bands are planes of a volume."""
    observed, _, kernel, noise = specimens.stack((12, 64, 64), rng)
    kernel = kernels.normalised(kernels.in_focus(kernel))
    return Capture(observed[::2], observed[::2], kernel, 0, 0, noise, True)


def with_marks(plane, sheet, rng):
    """A data bar with little noise or none, an empty margin, or hot pixels."""
    plane, kind, (low, high) = plane.copy(), rng.uniform(), np.quantile(plane, [0.01, 0.99])
    rows = int(len(plane) * rng.uniform(0.05, 0.3))
    if kind < 0.5:
        ink = sheet[:rows, : plane.shape[1], 0]
        ink = (ink > 128) * 255.0 if rng.uniform() < 0.5 else ink
        ink = ink + rng.choice([0, 0, rng.uniform(0, 1)]) * rng.standard_normal(ink.shape)
        plane[-rows:] = low + (high - low) * (ink / 255 if rng.uniform() < 0.5 else 1 - ink / 255)
    elif kind < 0.7:
        y, x = np.indices(plane.shape)
        plane[y + rng.normal(0, 0.5) * x < rows] = rng.choice([0, low, high])
    else:
        plane += (
            (rng.uniform(size=plane.shape) < log_uniform(rng, 1e-4, 3e-3))
            * (high - low)
            * rng.uniform(0.2, 3)
        )
    return plane


def blurred_by(subject, blur, chance):
    return lambda picture, rng: subject(picture, rng, *([blur(rng)] if rng.uniform() < chance else []))


# Each kind of scene, the pictures that it is made from, and its chance.
SUBJECTS = [
    (capture, "all", 0.47),
    ("guess", "all", 0.07),
    (enlarged, "all", 0.03),
    (star_field, "all", 0.045),
    (stack, "all", 0.02),
    (detectors.crowded_field, "all", 0.025),
    (blurred_by(detectors.instrument, some_blur, 0.3), "all", 0.07),
    (blurred_by(detectors.instrument, some_blur, 0.2), "sections", 0.06),
    (blurred_by(detectors.high_range, some_blur, 0.3), "all", 0.015),
    (blurred_by(detectors.sharp_scene, detectors.slight_blur, 0.4), "all", 0.06),
    (blurred_by(detectors.sharp_scene, some_blur, 0.8), "sections", 0.01),
    (blurred_by(detectors.developed, some_blur, 0.95), "all", 0.04),
    (blurred_by(detectors.even_texture, detectors.slight_blur, 0.3), "patterns", 0.055),
    (detectors.compressed_shake, "all", 0.015),
    (detectors.compressed_shake, "pages", 0.015),
]


def photographed(picture, is_guess, rng):
    """A capture of any kind, and the share of its stated kernel's width that acted."""
    kind = rng.choice(list(KINDS), p=list(KINDS.values()))
    colour = rng.uniform() < (0.6 if kind in IN_COLOUR else 0.08)
    blurs, width = misjudged(rng) if is_guess else contradicted(rng) if rng.uniform() < 0.25 else (None, 1.0)
    shot = capture(picture, rng, colour=colour, kind=kind, blurs=blurs)
    if rng.uniform() < 0.06:
        shot = with_lamps(shot, shot.kernel if blurs is None else blurs[1], rng)
    return shot, width


def lesson(samples, shot, mixture, is_chroma, width, is_sky, rng):
    if (blocks := blocks_of([x / 255 for x in samples])) is None:
        return None
    blocks = blocks._replace(fine=None) if rng.uniform() < 0.04 else blocks  # as for a small picture
    found, (noise, error) = evidence(blocks, shot.kernel), described(shot, mixture)
    levels = np.quantile(blocks.level, ANCHORS)
    # A chroma plane does not show how bright its pixels are.
    signal = np.full(len(levels), shot.clean.mean()) if is_chroma else 255 * levels / mixture.sum()
    variance, spectrum = noise.variance(signal), _spectra.normalised(noise.spectrum, GRID)
    power = _spectra.kernel_power(shot.kernel)
    level = _spectra.equivalent_variance(variance[2] * spectrum, power)
    weights = _spectra.resampled(power if is_sky else _spectra.wiener_weights(power, level), GRID)
    half = np.s_[:, : _spectra.SIDE // 2 + 1]
    weights = (weights * np.r_[1, [2] * (_spectra.SIDE // 2 - 1), [1] * (_spectra.SIDE // 2)])[half].ravel()
    curve = found.dark + found.slope * (levels - found.lowest)
    truth = variance / 255**2 / found.reference, spectrum[half].ravel(), weights / weights.sum()
    return Lesson(found.features, found.by_frequency, curve, *truth, np.log1p(error**2 / level), width)


def examples(pictures, rng):
    """What one capture teaches: as gray, or in one band and in each of its planes."""
    subject, source, _ = SUBJECTS[rng.choice(len(SUBJECTS), p=[x[2] for x in SUBJECTS])]
    picture = pictures[source][rng.integers(len(pictures[source]))]
    side = max(n for n in (96, 128, 160, 192) if n <= min(picture.shape[:2]))
    side = int(rng.integers(24, 49)) * 2 if subject is capture and rng.uniform() < 0.04 else side
    top, left = (rng.integers(n - side + 1) for n in picture.shape[:2])
    picture = picture[top : top + side, left : left + side]
    is_photograph = subject in (capture, "guess")
    shot, width = (
        photographed(picture, subject == "guess", rng) if is_photograph else (subject(picture, rng), 1.0)
    )
    mixtures = [np.ones(1)]
    if len(shot.observed) == 3:
        mixtures = [np.eye(3)[rng.integers(3)], *principal_axes([shot.observed])[0]]
    for index, mixture in enumerate(mixtures):
        samples = shot.observed if subject is stack else [np.tensordot(mixture, shot.observed, 1)]
        if len(samples) == 1 and rng.uniform() < 0.06:
            samples = [with_marks(samples[0], pictures["pages"][rng.integers(len(pictures["pages"]))], rng)]
        is_sky = subject in (star_field, stack, detectors.crowded_field)
        if (found := lesson(samples, shot, mixture, index > 1, width, is_sky, rng)) is not None:
            # Narrowing a kernel that is only turned does harm, so those examples count more.
            yield from [found] * (3 if subject == "guess" and width == 1 else 1)


def loss(layers, batch):
    prediction, too_wide = predict(layers, batch.features, batch.by_frequency), batch.width < 0.87
    share, typical = jax.nn.sigmoid(prediction.rising)[:, None], batch.variance[:, 2:3]
    line = 1 - share + share * batch.curve
    of_line = optax.huber_loss(jnp.log(line / line[:, 2:3] * typical / batch.variance), delta=0.2).mean(1) * 6
    least = 0.02 * typical * jnp.sum(batch.weights * batch.spectrum, 1, keepdims=True)
    error = jnp.log(
        (jnp.exp(prediction.spectrum) * line[:, 2:3] + least) / (typical * batch.spectrum + least)
    )
    # Too low a level rings, while too high a one only leaves the picture softer.
    each = optax.huber_loss(error, delta=0.1) * jnp.where(error < 0, 1.1, 1)
    of_spectrum = jnp.sum(each * (batch.weights + 1 / each.shape[1]), 1) * 10
    misfit = optax.huber_loss(prediction.misfit - batch.misfit, delta=0.05) * 5
    doubt = optax.sigmoid_binary_cross_entropy(prediction.too_wide, too_wide)
    width = optax.huber_loss(prediction.width - batch.width, delta=0.1) * too_wide * 20
    return jnp.mean((of_line + of_spectrum + misfit) * (batch.width > 0.6) + doubt + width)


def train(data, updates, rng):
    whole = perceptrons.untrained((data.features.shape[1], *[WIDTH] * (DEPTH - 1), OUTPUTS + CONTEXT), rng)
    each = perceptrons.untrained((CONTEXT + data.by_frequency.shape[2], NARROW, NARROW, 1), rng, DEPTH)
    return perceptrons.train(whole | each, loss, data, rng, updates=updates, batch=384, jitter=JITTER)


def gather(captures, seed):
    usual, rng = colour_training_set(seed, generated=min(120, captures // 20)), np.random.default_rng(seed)
    count = captures // 300 + 1
    pictures = {
        "pages": [page(rng) for _ in range(count // 4 + 1)],
        "sections": [specimens.section(rng) for _ in range(count)],
        "patterns": [pattern(rng, [texture(rng), page(rng)]) for _ in range(count)],
    }
    # Print and even textures have no quiet blocks, which makes them the hardest cases.
    pictures["all"] = usual + [make(rng) for make in (page, texture) for _ in range(len(usual) // 10)]
    found = [lesson for _ in range(captures) for lesson in examples(pictures, rng)]
    return Lesson(*(np.array(x, "f4") for x in zip(*found, strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs"))
    parser.add_argument("--captures", type=int, default=40_000)
    parser.add_argument("--updates", type=int, default=8000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    data = gather(args.captures, args.seed)
    layers = train(data, args.updates, np.random.default_rng(args.seed))
    perceptrons.save(layers, "noise_estimator", args)


if __name__ == "__main__":
    main()
