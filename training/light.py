"""Remake the model for sparse light: `python -m training.light`."""

import argparse
import math
from pathlib import Path

import numpy as np
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax import kernels
from training.degradations import log_uniform

SHAPE = (16, 24, 24)


def specimen(rng: np.random.Generator) -> np.ndarray:
    """Beads, filaments, membranes or solid bodies, with a peak of 1."""
    scale = log_uniform(rng, 2, 4)
    a, b, texture = (
        ndimage.gaussian_filter(rng.normal(size=SHAPE), s, mode="wrap") for s in (scale, scale, 1)
    )
    field = [rng.uniform(size=SHAPE), -np.hypot(a, b), -np.abs(a), a, a][kind := rng.integers(5)]
    shape = field > np.quantile(field, 1 - [0.003, 0.015, 0.08, 0.08, 0.2][kind])
    light = ndimage.gaussian_filter(
        shape * np.exp(rng.uniform(0, 0.5) * texture / texture.std()), rng.uniform(0, 0.7)
    )
    return light / light.max()


def microscope(light: np.ndarray, rng: np.random.Generator) -> nlrd.Pair:
    """A blur that is longer in depth, with or without a haze, and few or many photons."""
    impulse, width = np.pad(np.ones((1, 1, 1)), 7), rng.uniform(0.7, 1.6)
    widths = np.array([rng.uniform(1, 2), 1, 1]) * width
    core, haze = (ndimage.gaussian_filter(impulse, s * widths, mode="constant") for s in (1, 3))
    kernel = kernels.normalised(core + rng.choice([0, rng.uniform(0, 3)]) * haze)
    peak = log_uniform(rng, 15, 5000) / nlrd.degrade(light, kernel, noise=0).max()
    clean, noise = peak * light + log_uniform(rng, 0.2, 10), nlrd.Noise(log_uniform(rng, 0.7, 4), 1)
    return nlrd.Pair(nlrd.degrade(clean, kernel, noise=noise, seed=rng), clean, kernel, noise=noise)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--share", type=float, default=1.0, help="take this share of the updates, as a trial")
    args = parser.parse_args()
    rng = np.random.default_rng(args.seed)
    result = nlrd.fit(
        nlrd.models.Light(),
        [specimen(rng) for _ in range(100)],
        degradation=microscope,
        updates=math.ceil(120 * args.share),
        loss="log-mse",
        batch_size=3,
        seed=args.seed,
        data_range="span",
        find_defects=False,
    )
    nlrd.save(result.model, args.output / "light.npz")
    print(f"Wrote {args.output / 'light.npz'}; copy it into nlrd_jax/presets/ to ship it.\n{result.model}")


if __name__ == "__main__":
    main()
