"""Remake a model for light: `python -m training.steered_light sky`. `stack` makes one for volumes.

Run it again after an interruption, and it resumes to the same result.
"""

import argparse
import dataclasses
import json
import math
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import nlrd_jax as nlrd
from nlrd_jax import kernels
from nlrd_jax._capture.levels import background_levels, block_means, dark_level
from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.pytrees import unchecked_copy
from nlrd_jax.core._problems import Measurement
from nlrd_jax.core._running import run
from nlrd_jax.models.steered_light import FWHM, SteeredLight
from nlrd_jax.physics import _spectra
from nlrd_jax.physics._convolution import Convolution
from training import networks, skies, specimens
from training.correlation import misjudged
from training.degradations import log_uniform
from training.presets import rounded


class Design(NamedTuple):
    """The shape of its scenes, the size of the model, and the length of its run."""

    shape: tuple[int, ...]
    steps: int
    width: int
    finest: float
    updates: int
    batch: int


DESIGNS = {
    "sky": Design((64, 64), steps=14, width=32, finest=1.9, updates=6000, batch=3),
    "stack": Design((28, 40, 40), steps=8, width=16, finest=0.0, updates=9000, batch=2),
}


class Example(NamedTuple):
    """In units of the stated noise of the background, with darkness at 0. `smooth` is what is no star."""

    f: np.ndarray
    observed: np.ndarray
    clipped: np.ndarray
    kernel: np.ndarray
    local_noise: np.ndarray
    noise_power: np.ndarray
    clean: np.ndarray
    smooth: np.ndarray


def field_of_view(shape, rng):
    """Some sides are open, and some frames have gaps."""
    observed = np.ones(shape, bool)
    for axis, side in enumerate(shape):
        if rng.uniform() < (0.8 if len(shape) - axis == 3 else 0.4):
            np.moveaxis(observed, axis, 0)[: rng.integers(side // 6, side * 2 // 5)] = False
    return observed & (rng.uniform(size=shape[-2:]) > rng.choice([0, 0, 0, 0.003, 0.03]))


def as_estimated(noise, background, kernel, rng):
    """The level under the PSF, its rise with the light, and the relative spectrum: each somewhat wrong."""
    spectrum = misjudged(noise.spectrum, rng.choice([0, 0.08]) if noise.spectrum is None else 0.15, rng)
    spectrum = _spectra.resampled(spectrum, (_spectra.SIDE,) * kernel.ndim)
    ratio = _spectra.matched_variance(spectrum, _spectra.kernel_power(kernel))
    level = math.sqrt(ratio * noise.variance(background)) * rng.lognormal(0.03, rng.choice([0.05, 0.2]))
    gain = ratio * noise.gain * rng.lognormal(0, rng.choice([0.07, 0.4])) * (rng.uniform() < 0.88)
    return nlrd.Noise(level, gain, background), spectrum / ratio


def example(design, rng):
    if len(design.shape) == 2:
        f, clean, smooth, kernel, noise = skies.sky(design.shape, design.finest / FWHM, rng)
    else:
        f, clean, kernel, noise = specimens.stack(design.shape, rng)
        smooth = clean
    observed = field_of_view(design.shape, rng)
    limit = f.max() * rng.uniform(0.1, 0.9) if rng.uniform() < 0.1 and f.max() > 300 else np.inf
    f = np.minimum(f, limit)
    (background,), (bright,) = background_levels(block_means(np.where(observed, f, np.nan)[None]))
    noise, power = as_estimated(noise, background, kernel, rng)
    dark = dark_level(background, bright, noise, -log_uniform(rng, 0.1, 300), f.ndim)
    unit = math.sqrt(noise.variance(background))
    # The darkest part of the scene may lie outside this piece of it.
    dark += unit * (rng.normal(0, 0.25) - (rng.uniform() < 0.2) * log_uniform(rng, 0.5, 40))
    f, local = np.where(observed, f, background), np.sqrt(noise.variance(np.where(observed, f, background)))
    arrays = [(f - dark) / unit, observed, f >= limit, kernels.embedded(kernel, f.shape), local / unit, power]
    return Example(
        *(np.asarray(x, np.float32) for x in (*arrays, (clean - dark) / unit, (smooth - dark) / unit))
    )


def loss(model, x):
    """In a frame, errors count against the light that is there; so do each source's flux, and dark rings."""
    blur, one = Convolution(x.kernel), jnp.ones(())
    u = run(model, Measurement(x.f, blur, x.observed, x.clipped, one, None, x.local_noise, x.noise_power)).u
    laplacian, light = spectral.laplacian(u), jnp.maximum(x.clean, 0)
    # Nothing tells how bright a clipped star is, or one that lies mostly out of view.
    lost = spectral.filtered(jnp.maximum(x.clipped, (1 - x.observed) * (x.clean > 30)), jnp.exp(-laplacian))
    error = u - x.clean

    def logarithm(values, floor, where):
        return jnp.log(jnp.mean(values, where=where & (x.observed > 0)) + floor)

    relative = error**2 / (1 + light / 6 + (light / 25) ** 2)
    if u.ndim == 3:
        return logarithm(error**2, 1e-2, True) + 0.2 * logarithm(relative, 1e-2, True)
    flux_error, flux = (spectral.filtered(y, jnp.exp(-5 * laplacian)) for y in (error, light))
    of_flux = flux_error**2 / (0.05 + jnp.abs(flux) / 50 + (flux / 100) ** 2)
    rings = jax.nn.relu(jnp.minimum(x.smooth, 0.7 * x.smooth + 5) - u - 1) ** 2
    false = jax.nn.relu(error - 1.5 - light) ** 2
    terms = (1, relative, 0.05), (0.3, of_flux, 0.2), (0.35, rings, 2e-3), (0.15, false, 5e-3)
    return sum(weight * logarithm(values, floor, lost < 0.01) for weight, values, floor in terms)


def train(name, seed, share, checkpoint, start=None):
    """Train from nothing, or fine-tune `start` at a lower rate."""
    design, lineage = DESIGNS[name], {"from": json.loads(start.provenance or "null")} if start else {}
    fresh = SteeredLight.untrained(len(design.shape), design.steps, design.width, design.finest, seed)
    start = start or fresh
    # An older model has fewer conditions.
    missing = [(0, new - old) for new, old in zip(fresh.biases.shape, start.biases.shape, strict=True)]
    start = start.replace(biases=np.pad(start.biases, missing), restores_flux=False)
    free = {key: np.asarray(getattr(start, key), np.float32) for key in start.learned}
    free["weight_of_prior"] = np.log(free["weight_of_prior"])

    def built(free):
        return unchecked_copy(start, **free | {"weight_of_prior": jnp.exp(free["weight_of_prior"])})

    gradient = networks.clipped_gradient(lambda free, x: loss(built(free), x))
    recipe = {
        "recipe": f"training.steered_light {name}",
        "seed": seed,
        "updates": math.ceil(share * design.updates),
    } | lineage

    free = networks.train(
        free,
        lambda free, _, rng: [gradient(free, example(design, rng)) for _ in range(design.batch)],
        networks.optimizer(free, recipe["updates"], wide=("read", "mix"), rate=0.35 if lineage else 1),
        recipe["updates"],
        recipe,
        checkpoint,
    )
    # The loss in a volume has no term for flux, so bright points would come out too faint.
    made, is_volume = jax.tree.map(np.asarray, built(free)), len(design.shape) == 3
    return dataclasses.replace(made, restores_flux=is_volume, provenance=json.dumps(recipe))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=DESIGNS)
    parser.add_argument("--output", type=Path, default=Path("runs"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--share", type=float, default=1.0, help="take this share of the updates, as a trial")
    parser.add_argument("--start", type=nlrd.load, help="a model to fine-tune")
    args = parser.parse_args()
    model = train(args.name, args.seed, args.share, args.output / f"{args.name}.checkpoint", args.start)
    nlrd.save(rounded(model), args.output / f"{args.name}.npz", overwrite=True)
    print(f"Wrote {args.output / args.name}.npz; copy it into nlrd_jax/presets/ to ship it.")


if __name__ == "__main__":
    main()
