"""Blur kernels, as float64 arrays that sum to 1, with their centre at `size // 2`.

`motion` and `gaussian` also accept traced parameters, given a `size`, so that a blur can be learned.
"""

import math
from types import ModuleType
from typing import Any

import numpy as np

__all__ = ["average", "disk", "gaussian", "motion", "shake"]

_LARGEST = 4096


def _check_extent(name: str, value: Any, *, whole: bool = False) -> None:
    kinds = int | np.integer if whole else int | float | np.integer | np.floating
    if isinstance(value, bool) or not isinstance(value, kinds) or not 0 < value <= _LARGEST:
        kind = "whole number" if whole else "number"
        raise ValueError(f"the kernel's {name} is {value!r}; give a positive {kind} up to {_LARGEST}")


def _namespace(size: int | None, *values: Any) -> ModuleType:
    """NumPy for plain numbers, and `jax.numpy` for JAX's."""
    if size is not None:
        _check_extent("size", size, whole=True)
    if not any(type(value).__module__.startswith("jax") for value in values):
        return np
    if size is None:
        raise ValueError("the kernel's shape cannot depend on a JAX value; pass size=, or plain numbers")
    import jax.numpy as jnp

    return jnp


def average(n: int) -> np.ndarray:
    """An `n × n` box.

    >>> average(2)
    array([[0.25, 0.25],
           [0.25, 0.25]])
    """
    _check_extent("size", n, whole=True)
    return np.full((n, n), 1 / n**2)


def disk(r: float) -> np.ndarray:
    """Defocus: the area of each pixel that lies inside a circle of radius `r`.

    >>> disk(3).shape
    (7, 7)
    """
    _check_extent("radius", r)
    half = math.ceil(r - 0.5)
    edges = np.arange(-half - 0.5, half + 1)
    x, y = np.minimum(np.abs(edges), r), np.minimum(np.abs(edges), r)[:, None]

    def under_arc(t: np.ndarray) -> np.ndarray:
        return (t * np.sqrt((r - t) * (r + t)) + r**2 * np.arcsin(t / r)) / 2

    # The circle's area within the rectangle from the origin to each pixel corner.
    crossing = np.minimum(x, np.sqrt((r - y) * (r + y)))
    corner = (crossing * y + under_arc(x) - under_arc(crossing)) * np.outer(np.sign(edges), np.sign(edges))
    area = np.diff(np.diff(corner, axis=0), axis=1)
    area[area < 1e-12 * area.max()] = 0
    return area / area.sum()


def gaussian(sigma: Any, size: int | None = None, *, ndim: int = 2) -> Any:
    """A Gaussian of standard deviation `sigma`, by default out to three of them, on `ndim` axes.

    >>> round(float(gaussian(0.5, size=3)[1, 1]), 6)
    0.619347
    """
    xp = _namespace(size, sigma)
    if xp is np:
        _check_extent("sigma", sigma)
    size = size or 2 * math.ceil(3 * sigma) + 1
    squares = (np.arange(size) - (size - 1) / 2) ** 2
    profile = xp.exp(-(squares - squares.min()) / (2 * sigma**2))
    return math.prod(xp.meshgrid(*[profile / profile.sum()] * ndim, sparse=True))


def motion(length: Any, angle: Any, *, size: int | None = None) -> Any:
    """A straight streak of `length` pixels, at `angle` degrees anticlockwise from the x axis.

    >>> motion(3, 0)
    array([[0.33333333, 0.33333333, 0.33333333]])
    """
    xp = _namespace(size, length, angle)
    if xp is np:
        _check_extent("length", length)
        if not math.isfinite(angle):
            raise ValueError(f"the kernel's angle is {angle}; give a finite number of degrees")
    reach = xp.maximum((length - 1) / 2, 0)
    cos, sin = xp.cos(xp.deg2rad(angle)), xp.sin(xp.deg2rad(angle))
    width = size or 2 * math.ceil(reach) + 3
    x = np.arange(width) - width // 2
    y = -x[:, None]
    across, along = x * sin - y * cos, xp.abs(x * cos + y * sin)
    beyond = xp.where(x**2 + y**2 < reach**2, 0, along - reach)
    # The tiny term gives the root a derivative on the line itself.
    weight = xp.maximum(0, 1 - xp.sqrt(across**2 + beyond**2 + 1e-30))
    if size is None:
        weight[weight < 1e-12] = 0
        weight = trimmed(weight)
    return weight / weight.sum()


def shake(size: int, *, seed: int | np.random.Generator = 0) -> np.ndarray:
    """Camera shake: a smooth random path within a `size × size` square, centred on its mean."""
    _check_extent("size", size, whole=True)
    rng = np.random.default_rng(seed)
    velocity = np.cumsum(rng.normal(size=(256, 2)), 0) + rng.normal(size=2) * rng.uniform(0, 8)
    path = np.cumsum(velocity - rng.uniform() * velocity.mean(0), 0)
    path -= path.mean(0)
    path *= max(size // 2 - 1, 0) / np.abs(path).max()
    rows, columns = np.exp(-((np.arange(size) - size // 2 - path.T[..., None]) ** 2) / (2 * 0.45**2))
    weight = rows.T @ columns
    weight[weight < 1e-4 * weight.max()] = 0
    return weight / weight.sum()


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


def normalised(kernel: Any) -> np.ndarray:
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
