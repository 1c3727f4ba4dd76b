"""Estimating the standard deviation of white noise from the image alone."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from threadpoolctl import ThreadpoolController

from nlrd_jax._numerics.shapes import Bands, Shape, Window
from nlrd_jax.physics._noise import Noise

_PATCH_SIDE = {1: 24, 2: 7, 3: 4}
_MOST_PATCHES = 8_000
_JPEG_BLOCK = 8
# The white noise that harms deblurring as much as a unit of variance between JPEG blocks does.
_JPEG_WEIGHT = 1.5

_thread_pools = functools.cache(ThreadpoolController)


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


def blocking_variance(blocks: Sequence[np.ndarray]) -> float:
    """The variance of the steps between JPEG blocks, which have had their fine noise removed."""
    excess = []
    for axis in (-2, -1):
        phases: list[list[np.ndarray]] = [[] for _ in range(_JPEG_BLOCK)]
        for block in blocks:
            # A third difference sees a step but not smooth shading.
            steps = np.abs(np.diff(np.moveaxis(block, axis, 0)[:, ::2], 3, 0)) / 2
            for phase, parts in enumerate(phases):
                parts.append(steps[phase::_JPEG_BLOCK].ravel())
        sizes = [size[np.isfinite(size)] for size in map(np.concatenate, phases)]
        if min(map(len, sizes)) < 200:
            return 0.0
        ceiling = 3 * max(size.mean() for size in sizes)  # keeps real edges from counting
        energies = np.array([np.mean(np.minimum(size, ceiling) ** 2) for size in sizes])
        border, inside = energies.max(), np.sort(energies)[: _JPEG_BLOCK // 2].mean()
        if border <= inside * (1 + 12 / math.sqrt(len(sizes[0]))):
            return 0.0
        if np.roll(energies, _JPEG_BLOCK // 2)[energies.argmax()] > (border + inside) / 2:
            return 0.0  # a shorter period, as an enlargement has
        excess.append((border - inside) / 2)
    return min(excess)


def sorted_values(blocks: Sequence[np.ndarray]) -> np.ndarray:
    values = np.concatenate([block.ravel()[:: block.size * len(blocks) // 12_000 | 1] for block in blocks])
    return np.sort(values[np.isfinite(values)])


def least_noise(blocks: Sequence[np.ndarray]) -> float:
    """A floor for noiseless input, so that deblurring it stays well posed."""
    values = sorted_values(blocks)
    if len(values) == 0:
        return 0.0
    tail = len(values) // 100
    return float(max(5e-4 * (values[-1 - tail] - values[tail]), 1e-5 * (values[-1] - values[0])))


def rounding_step(blocks: Sequence[np.ndarray]) -> float:
    gaps = np.diff(sorted_values(blocks))
    # A drawing with few gray levels is not coarsely rounded.
    return float(min(gaps[gaps > 0].min(), gaps.sum() / 50)) if gaps.any() else 0.0


def noise_of_blocks(blocks: Sequence[np.ndarray], *, cautious: bool = False) -> float:
    """The noise in several float64 pieces of one image, in which NaN is unobserved.

    A camera smooths its noise before rounding, and its blur is never known exactly, so what shows above
    the rounding error understates what deblurring will amplify. `cautious` allows for that.
    """
    # BLAS threads would go on spinning afterwards, and take a core from the solver.
    with _thread_pools().limit(limits=1, user_api="blas"):
        variance, step = _patch_variance(blocks), rounding_step(blocks)
    if blocks[0].ndim == 2:
        variance += _JPEG_WEIGHT * blocking_variance(blocks)
    rounding = step**2 / 12
    floor = min(rounding + 12 * (variance - rounding), (0.8 * step) ** 2) if cautious else 0
    return max(math.sqrt(max(variance, rounding, floor)), least_noise(blocks))


def agrees(stated: Noise, read: Callable[[Window], Bands], shape: Shape) -> bool:
    """Whether the middle of a scene shows the noise that its file states. Stacking makes that stale."""
    (middle, *_) = read(tuple(slice(max(n // 2 - 128, 0), n // 2 + 128) for n in shape))
    if not np.isfinite(middle).any():
        return False
    return bool(0.7 < noise_of_blocks([middle]) / np.sqrt(stated.variance(np.nanquantile(middle, 0.3))) < 1.4)
