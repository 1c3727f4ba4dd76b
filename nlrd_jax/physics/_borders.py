"""Open borders: the image sits in the corner of a periodic grid whose remainder is unobserved."""

import math
from typing import Any

import numpy as np
from scipy.fft import next_fast_len

Shape = tuple[int, ...]

BOUNDARIES = ("open", "periodic")
# Beyond the kernel's own reach, so that opposite borders do not diffuse into each other.
GAP = 8


def check_boundary(boundary: str) -> None:
    """Refuse an unknown kind of border."""
    if boundary not in BOUNDARIES:
        raise ValueError(f"unknown boundary {boundary!r}; choose 'open' or 'periodic'")


def fast_side(n: int) -> int:
    """The next side that suits both the FFT and vector units."""
    return 16 * next_fast_len(math.ceil(n / 16), real=True)


def open_grid(shape: Shape, kernel_shape: Shape) -> Shape:
    """The least grid for an image with open borders."""
    return tuple(fast_side(n + k + GAP) for n, k in zip(shape, kernel_shape, strict=True))


def padded(x: Any, grid: Shape, value: Any = 0) -> Any:
    """`x`, with its last axes extended to `grid`. A NumPy array stays one."""
    lead = x.ndim - len(grid)
    widths = [(0, 0)] * lead + [(0, g - n) for g, n in zip(grid, x.shape[lead:], strict=True)]
    return x.__array_namespace__().pad(x, widths, constant_values=value)


def cropped(x: Any, shape: Shape) -> Any:
    """The inverse of `padded`."""
    return x[..., *(slice(n) for n in shape)]


def places(start: int, length: int, scene: int, period: int) -> np.ndarray:
    """The coordinates in a scene of a stretch of its domain. Padding counts from the nearer border."""
    margin = (period - scene) // 2
    return (start + np.arange(length) + margin) % period - margin
