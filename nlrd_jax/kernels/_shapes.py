"""Blurs with a simple shape."""

import math

import numpy as np

from nlrd_jax._numerics.shapes import Number
from nlrd_jax.kernels._checks import Lengths, Traceable, check_array, check_extent, for_each_axis, namespace
from nlrd_jax.kernels._editing import trimmed


def average(n: int) -> np.ndarray:
    """An `n × n` box.

    >>> average(2)
    array([[0.25, 0.25],
           [0.25, 0.25]])
    """
    check_extent("size", n, whole=True)
    return np.full((n, n), 1 / n**2)


def disk(r: float) -> np.ndarray:
    """Defocus: the area of each pixel that lies inside a circle of radius `r`.

    >>> disk(3).shape
    (7, 7)
    """
    check_extent("radius", r)
    half = math.ceil(r - 0.5)
    check_array([2 * half + 1] * 2)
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


def gaussian(sigma: Lengths, size: int | None = None, *, ndim: int = 2) -> Traceable:
    """A Gaussian of standard deviation `sigma`, by default out to three of them, on `ndim` axes.

    `sigma` may also be a width for each axis, in the array's order.

    >>> round(float(gaussian(0.5, size=3)[1, 1]), 6)
    0.619347
    """
    sigmas = for_each_axis(sigma, ndim)
    xp, profiles = namespace(size, *sigmas), []
    for width in sigmas:
        if xp is np:
            check_extent("sigma", width)
        side = size or 2 * math.ceil(3 * width) + 1
        squares = (np.arange(side) - (side - 1) / 2) ** 2
        profile = xp.exp(-(squares - squares.min()) / (2 * width**2))
        profiles.append(profile / profile.sum())
    check_array([len(profile) for profile in profiles])
    return math.prod(xp.meshgrid(*profiles, sparse=True, indexing="ij"))


def motion(length: Number, angle: Number, *, size: int | None = None) -> Traceable:
    """A straight streak of `length` pixels, at `angle` degrees anticlockwise from the x axis.

    >>> motion(3, 0)
    array([[0.33333333, 0.33333333, 0.33333333]])
    """
    xp = namespace(size, length, angle)
    if xp is np:
        check_extent("length", length)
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
    check_extent("size", size, whole=True)
    rng = np.random.default_rng(seed)
    velocity = np.cumsum(rng.normal(size=(256, 2)), 0) + rng.normal(size=2) * rng.uniform(0, 8)
    path = np.cumsum(velocity - rng.uniform() * velocity.mean(0), 0)
    path -= path.mean(0)
    path *= max(size // 2 - 1, 0) / np.abs(path).max()
    rows, columns = np.exp(-((np.arange(size) - size // 2 - path.T[..., None]) ** 2) / (2 * 0.45**2))
    weight = rows.T @ columns
    weight[weight < 1e-4 * weight.max()] = 0
    return weight / weight.sum()
