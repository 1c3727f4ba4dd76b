"""Random blurs, noise levels and borders, so that one model serves them all."""

import dataclasses

import numpy as np

import nlrd_jax as nlrd
from nlrd_jax import kernels


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def turned_gray(picture: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Some mixture of a picture's colours, turned and mirrored at random."""
    return np.rot90(picture, rng.integers(4))[:: rng.choice([-1, 1])] @ rng.dirichlet(np.ones(3))


def random_kernel(rng: np.random.Generator) -> np.ndarray | None:
    kind = rng.choice(
        ["motion", "disk", "box", "gaussian", "shake", "none"], p=[0.22, 0.18, 0.12, 0.12, 0.25, 0.11]
    )
    if kind == "motion":
        return kernels.motion(rng.uniform(3, 27), rng.uniform(0, 180))
    if kind == "disk":
        return kernels.disk(log_uniform(rng, 1.2, 6.5))
    if kind == "box":
        return kernels.average(int(rng.integers(2, 10)))
    if kind == "gaussian":
        return kernels.gaussian(log_uniform(rng, 0.5, 3))
    return (
        kernels.trimmed(kernels.shake(2 * int(rng.integers(4, 15)) + 1, seed=rng))
        if kind == "shake"
        else None
    )


def some_blur(rng: np.random.Generator) -> np.ndarray:
    while (kernel := random_kernel(rng)) is None:
        pass
    return kernel


def mismeasured(kernel: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """No real blur is known exactly."""
    actual = kernel * np.exp(rng.normal(0, 0.12, kernel.shape))
    return actual / actual.sum()


def with_stars(clean: np.ndarray, noise: float, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Bright points on a dimmed picture, which no photograph in the set has."""
    dimming = log_uniform(rng, 0.05, 0.5)
    starry = dimming * clean
    for row, column in rng.integers(len(clean), size=(rng.integers(1, 8), 2)):
        starry[row : row + rng.integers(1, 3), column : column + rng.integers(1, 3)] += log_uniform(
            rng, 100, 3000
        )
    return starry, max(dimming * noise, 0.25)


def open_mask(shape: tuple[int, int], kernel: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """Hiding the pixels that the blur wrapped around leaves an open border. Some masks have holes too."""
    extents = (1, 1) if kernel is None else kernel.shape
    mask = np.zeros(shape, bool)
    mask[tuple(slice(k // 2 + 2, -(k // 2) - 2) for k in extents)] = True
    if rng.uniform() < 0.25:
        y, x = np.indices(shape) - rng.uniform(0, shape[0], (2, 1, 1))
        mask &= (np.hypot(y, x) > rng.uniform(1, 12)) & (rng.uniform(size=shape) > rng.choice([0, 0.02, 0.2]))
    return mask


def random_degradation(clean: np.ndarray, rng: np.random.Generator) -> nlrd.Pair:
    clean = np.rot90(clean, rng.integers(4))[:: rng.choice([-1, 1])]
    clean = np.clip(clean.mean() + log_uniform(rng, 0.7, 1.5) * (clean - clean.mean()), 0, 255)
    kernel = random_kernel(rng)
    # Most blurred photographs have little noise, and most that need only denoising have much.
    usual = (4, 50) if kernel is None else (1, 8)
    noise = log_uniform(rng, *(usual if rng.uniform() < 0.6 else (0.25, 60)))
    if rng.uniform() < 0.05:
        clean, noise = with_stars(clean, noise, rng)
    actual = kernel if kernel is None or rng.uniform() < 0.85 else mismeasured(kernel, rng)
    observed = nlrd.degrade(clean, actual, noise=noise, seed=rng)
    if rng.uniform() < 0.6:
        return nlrd.Pair(observed, clean, kernel, noise=noise)
    return nlrd.Pair(observed, clean, kernel, noise=noise, mask=open_mask(clean.shape, kernel, rng))


def with_uncertain_noise(clean: np.ndarray, rng: np.random.Generator) -> nlrd.Pair:
    """Stated noise levels err on the high side: users round up, and estimators take texture for noise."""
    pair = random_degradation(clean, rng)
    return pair if rng.uniform() < 0.7 else dataclasses.replace(pair, noise=pair.noise * rng.uniform(1, 3))
