"""The level of white noise, for a signal or for an image with too few whole blocks to show a spectrum."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nlrd_jax._numerics.threads import one_blas_thread

_PATCH_SIDE = {1: 24, 2: 7, 3: 4}
_MOST_PATCHES = 8_000


def _patches(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Patches that are wholly observed and not constant, one in each row."""
    rng, count = np.random.default_rng(0), _MOST_PATCHES // len(blocks)
    smallest = np.min([block.shape for block in blocks], axis=0)
    for side in range(_PATCH_SIDE[len(smallest)], 1, -1):
        shape, found = tuple(np.minimum(side, smallest)), []
        for block in blocks:
            windows = sliding_window_view(block, shape)
            positions, whole = windows.shape[: block.ndim], np.isfinite(block)
            usable: int | np.ndarray = math.prod(positions)
            if not whole.all():
                for axis, extent in enumerate(shape):
                    whole = np.logical_and.reduce(
                        np.moveaxis(sliding_window_view(whole, extent, axis), -1, 0)
                    )
                usable = np.flatnonzero(whole)
            size = min(count, usable if isinstance(usable, int) else len(usable))
            places = np.unravel_index(np.sort(rng.choice(usable, size, replace=False)), positions)
            found.append(windows[places].reshape(-1, math.prod(shape)))
        patches = np.concatenate(found)
        patches = patches[(patches != patches[:, :1]).any(1)]
        if len(patches) >= 10 * patches.shape[1]:
            break
    return patches


def _patch_variance(blocks: Sequence[np.ndarray]) -> float:
    """The noise floor of the patches' covariance (after Chen, Zhu and Heng 2015)."""
    patches = _patches(blocks)
    if min(patches.shape) < 2:
        return 0.0
    patches = patches - patches.mean(0)
    size = patches.shape[1]
    components = patches @ np.linalg.eigh(patches.T @ patches)[1]
    quiet = components[:, : max(2 * size // 3, 1)]
    if len(patches) >= 100 * size and size > 8:
        # Choosing smooth patches by the other components leaves the noise in these ones unbiased.
        texture = np.sum(components[:, quiet.shape[1] : -1] ** 2, axis=1)
        quiet = quiet[np.argsort(texture, kind="stable")[: len(quiet) // 2]]
    variances = np.linalg.eigvalsh(quiet.T @ quiet / len(quiet))
    while len(variances) > 1 and variances.mean() > np.median(variances) * 1.02:
        variances = variances[:-1]
    return max(float(variances.mean()), 0.0)


def sorted_values(blocks: Sequence[np.ndarray]) -> np.ndarray:
    values = np.concatenate([block.ravel()[:: block.size * len(blocks) // 12_000 | 1] for block in blocks])
    return np.sort(values[np.isfinite(values)])


def least_noise(blocks: Sequence[np.ndarray]) -> float:
    """A floor for noiseless input, so that deblurring it stays well posed."""
    values = sorted_values(blocks)
    if len(values) == 0:
        return 0.0
    return float(max(5e-4 * np.ptp(np.quantile(values, [0.05, 0.75])), 1e-5 * (values[-1] - values[0])))


def rounding_step(blocks: Sequence[np.ndarray]) -> float:
    gaps = np.diff(sorted_values(blocks))
    # A drawing with few gray levels is not coarsely rounded.
    return float(min(gaps[gaps > 0].min(), gaps.sum() / 50)) if gaps.any() else 0.0


def white_level(blocks: Sequence[np.ndarray]) -> float:
    """The noise in several float64 pieces of one image, in which NaN is unobserved."""
    with one_blas_thread():
        return math.sqrt(_patch_variance(blocks))
