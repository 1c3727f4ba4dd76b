"""Changing the size, the scale or the grid of a kernel."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from nlrd_jax.kernels._checks import check_extent


def trimmed(kernel: np.ndarray) -> np.ndarray:
    """The same blur, without margins of zeros that can go without moving its centre."""
    window = []
    for places, size in zip(np.nonzero(kernel), kernel.shape, strict=True):
        reach = np.abs(places - size // 2).max()
        window.append(slice(max(size // 2 - reach, 0), size // 2 + reach + 1))
    return kernel[tuple(window)]


def narrowed(kernel: np.ndarray, share: float) -> np.ndarray:
    """The same blur at `share` of its width, about the array's centre. At 0 it is no blur."""
    for axis, size in enumerate(kernel.shape):
        places = np.arange(size) - size // 2
        distance = np.abs(places[:, None] - share * places)
        # Unlike a tent, Keys' cubic moves each weight without spreading it.
        near, far = (1.5 * distance - 2.5) * distance**2 + 1, -0.5 * (distance - 1) * (distance - 2) ** 2
        moves = np.where(distance < 1, near, np.where(distance < 2, far, 0))
        kernel = np.moveaxis(np.tensordot(moves, kernel, (1, axis)), 0, axis)
    return trimmed(kernel / kernel.sum())


def in_focus(kernel: np.ndarray) -> np.ndarray:
    """The plane of a volume's PSF that holds its peak."""
    return kernel[np.argmax(kernel.max((1, 2)))]


def normalised(kernel: ArrayLike) -> np.ndarray:
    """The kernel as float64 that sums to 1, or an error if it is no blur."""
    kernel = np.asarray(kernel)
    if kernel.dtype.kind not in "biuf" or not 1 <= kernel.ndim <= 3 or kernel.size == 0:
        raise ValueError(
            f"the kernel has type {kernel.dtype} and shape {kernel.shape}; "
            "give a real array of 1 to 3 axes, such as kernels.disk(3) or io.read_kernel(path)"
        )
    kernel = kernel.astype(np.float64)
    if not np.isfinite(kernel).all():
        raise ValueError("the kernel holds NaN or infinity; replace those values, with 0 for example")
    if abs(kernel.sum()) <= 1e-6 * np.abs(kernel).sum():
        raise ValueError("the kernel sums to zero, so it is not a blur; give a point spread function")
    return kernel / kernel.sum()


def embedded(kernel: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The same periodic blur in an array of `shape`, so that all kernels share one compiled solver."""
    result = np.zeros(shape, np.float32)
    places = ((np.arange(k) - k // 2 + n // 2) % n for k, n in zip(kernel.shape, shape, strict=True))
    np.add.at(result, np.ix_(*places), kernel)
    return result


def resampled(kernel: ArrayLike, zoom: float | Sequence[float] | np.ndarray) -> np.ndarray:
    """The same blur on other pixels, each of which collects the light that falls on it.

    Args:
        zoom: The kernel's pixel size divided by the new one, or one such ratio for each axis.

    >>> resampled(np.ones((9, 9)), 1 / 3).shape
    (3, 3)
    """
    from scipy.interpolate import CubicSpline

    kernel = normalised(kernel)
    if np.shape(zoom) not in ((), (kernel.ndim,)):
        raise ValueError(f"zoom is {zoom}; give one ratio, or one for each of the {kernel.ndim} axes")
    was_positive = kernel.min() >= 0
    for axis, (size, ratio) in enumerate(zip(kernel.shape, np.broadcast_to(zoom, kernel.ndim), strict=True)):
        check_extent("size after zooming", float(ratio) * size)
        edges, half = np.arange(size + 1) - size // 2 - 0.5, math.ceil((size // 2 + 0.5) * ratio - 0.501)
        light = CubicSpline(edges, np.insert(np.cumsum(kernel, axis), 0, 0, axis), axis, "clamped")
        kernel = np.diff(
            light((np.arange(-half - 0.5, half + 1) / ratio).clip(edges[0], edges[-1])), axis=axis
        )
    return normalised(kernel.clip(0) if was_positive else kernel)
