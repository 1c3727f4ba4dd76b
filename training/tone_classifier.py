"""Remake the network that chooses the tone curve: `python -m training.tone_classifier`."""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from scipy import ndimage

from nlrd_jax import kernels
from nlrd_jax._capture.tone_curves import ToneCurve
from nlrd_jax._estimate.tone_classifier import SIDE, evidence, predict
from training import captures, faults, perceptrons
from training.captures import transfer
from training.correlation import filtered, frequencies, gaussian_response
from training.degradations import log_uniform, some_blur
from training.pictures import colour_training_set, with_repeats

WIDTHS = (64, 64, 32, 48, 1)


class Lesson(NamedTuple):
    features: np.ndarray
    is_light: float
    stake: float


def camera_curve(rng):
    """What decodes values to light, and its inverse: sRGB, a power, or a power with a camera's contrast."""
    values = np.linspace(0, 1, 256)
    bent = values + rng.choice([0, rng.uniform(0, 0.08)]) * np.sin(2 * np.pi * values)
    light = ToneCurve("srgb", 1).decode(bent) if rng.uniform() < 0.5 else bent ** rng.uniform(1.7, 2.6)
    return lambda x: np.interp(x, values, light) + 2 * (x - 1).clip(0), lambda x: np.interp(x, light, values)


def subject(picture, rng):
    """Bands with white at about 1: a photograph, or what instruments see."""
    clean, kind = np.rot90(np.moveaxis(picture, -1, 0), rng.integers(4), (1, 2)) / 255, rng.uniform()
    clean = clean if rng.uniform() < 0.4 else np.tensordot(rng.dirichlet(np.ones(3)), clean, 1)[None]
    low, high = np.quantile(clean, [rng.uniform(0, 0.06), rng.uniform(0.97, 1)])
    clean += rng.uniform(0.3, 1) * ((clean - low) / max(high - low, 0.15) - clean)
    clean = (1 - clean if rng.uniform() < 0.25 else clean).clip(0, 1)
    if kind < 0.1:
        clean = captures.on_dark_ground(255 * clean, rng) / 255
    elif kind < 0.25:
        clean = clean ** rng.uniform(1.3, 2.6)
    clean = clean * log_uniform(rng, 0.5, 1.25)
    if rng.uniform() < 0.12:
        clean = clean * rng.choice([0.02, rng.uniform(0.2, 1)])
        for y, x in rng.integers(len(picture), size=(int(log_uniform(rng, 1, 30)), 2)):
            side = int(log_uniform(rng, 1, 7))
            clean[:, y : y + side, x : x + side] += log_uniform(rng, 1, 60) / side
    return clean


def blurs(rng):
    """The kernel as it is stated, and as it acts."""
    kernel, kind = some_blur(rng), rng.uniform()
    if kind < 0.5:
        return kernel, kernel
    if kind < 0.75:
        return captures.stated_wrongly(kernel, rng)
    turned = ndimage.rotate(np.pad(kernel, 3), rng.normal(0, 8), reshape=False, order=1)
    other = kernels.narrowed(kernels.normalised(turned), rng.uniform(0.65, 1))
    return (kernel, other) if rng.uniform() < 0.6 else (other, kernel)


def processed(f, noise, rng):
    """What may follow the curve: noise, sharpening, a caption, rounding and compression."""
    f = rng.normal(f, noise * np.sqrt(1 + rng.choice([0, 0, log_uniform(rng, 0.003, 0.1)]) * f.clip(0)))
    if rng.uniform() < 0.2:
        f = f + rng.uniform(-1, 0.7) * (f - filtered(f, gaussian_response(rng.uniform(0.5, 1.2), f.shape)))
    if rng.uniform() < 0.08:
        f = f + faults.lettering(f.shape[1], rng) * (rng.uniform(0, 255) - f)
    if len(f) == 3 and rng.uniform() < 0.15:
        f = captures.demosaiced(f, rng)
    if rng.uniform() < 0.35:
        return captures.compressed(np.broadcast_to(f, (3, *f.shape[1:])), rng.uniform(70, 98), rng)[: len(f)]
    return f.round().clip(0, 255) if rng.uniform() < 0.85 else f


def stake(clean, kernel, noise):
    """About how many decibels a wrong choice would cost."""
    otf, curve = transfer(kernel, clean.shape), ToneCurve("srgb", 1)
    laplacian = sum(4 * np.sin(np.pi * nu) ** 2 for nu in frequencies(clean.shape))
    inverse = otf.conj() / (abs(otf) ** 2 + (noise / 0.08) ** 2 * laplacian)
    right, wrong = filtered(clean, otf), curve.encode(filtered(curve.decode(clean), otf))
    errors = [np.mean((filtered(x, inverse) - clean) ** 2) + noise**2 for x in (wrong, right)]
    return max(10 * np.log10(errors[0] / errors[1]), 0)


def lesson(pictures, rng):
    clean, (stated, actual) = subject(faults.crop(pictures, SIDE, rng), rng), blurs(rng)
    is_light = rng.uniform() < 0.5
    decode, encode = camera_curve(rng) if is_light else (np.asarray, np.asarray)
    # The scene goes on beyond the window.
    light = np.pad(decode(clean), [(0, 0), (16, 16), (16, 16)], "symmetric").astype(np.float32)
    blurred = filtered(light, transfer(actual, light.shape))
    if rng.uniform() < 0.1:
        blurred += np.clip(faults.smooth_field(light.shape[1:], 20, rng), 0, 1) * (light - blurred)
    noise = log_uniform(rng, 0.5, 5)
    f = processed(255 * encode(blurred[:, 16:-16, 16:-16]), noise, rng)
    if rng.uniform() < 0.2:
        f[:, (faults.markings if rng.uniform() < 0.6 else faults.frame)(SIDE, rng) > 0] = np.nan
    # White is the brightest of the whole picture, which may lie elsewhere.
    top = np.fmax.reduce(f, None, initial=1)
    features = evidence(f / rng.choice([top, rng.uniform(top, max(top, 255))]), stated)
    if features is None:
        return None
    return Lesson(features.astype(np.float16), is_light, stake(clean.mean(0).clip(0, 1), actual, noise / 255))


def loss(layers, batch):
    """A choice counts by what it would cost."""
    errors = optax.sigmoid_binary_cross_entropy(predict(layers, batch.features), batch.is_light)
    return jnp.average(errors, weights=jnp.log1p(batch.stake) + 0.1)


def gather(count, seed):
    rng = np.random.default_rng(seed)
    pictures = with_repeats(colour_training_set(seed, generated=min(70, count // 20)), rng)
    found = filter(None, (lesson(pictures, rng) for _ in range(count)))
    return Lesson(*map(np.array, zip(*found, strict=True)))


def train(data, updates, rng):
    layers = perceptrons.untrained((data.features.shape[-1], *WIDTHS), rng)
    return perceptrons.train(layers, loss, data, rng, updates=updates, batch=64, jitter=0.03)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs"))
    parser.add_argument("--captures", type=int, default=20_000)
    parser.add_argument("--updates", type=int, default=3000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    layers = train(gather(args.captures, args.seed), args.updates, np.random.default_rng(args.seed))
    perceptrons.save(layers, "tone_classifier", args)


if __name__ == "__main__":
    main()
