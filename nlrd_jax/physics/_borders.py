"""Open borders: the image sits in the corner of a periodic grid whose remainder is unobserved."""

import math

import numpy as np
from scipy.fft import next_fast_len

from nlrd_jax._numerics.arrays import Values, namespace
from nlrd_jax._numerics.compiling import is_concrete
from nlrd_jax._numerics.shapes import AnyArray, Number, Shape

BOUNDARIES = ("open", "periodic")
# Beyond the kernel's own reach, so that opposite borders do not diffuse into each other.
GAP = 8
# Few sizes, so that a folder of mixed images compiles few shapes. None is a power of two, whose strides
# collide in the cache, and each leaves room for a kernel beyond a popular image size.
_LADDER = (144, 288, 400, 540, 720, 900, 1080)
_SQUARE_UP_TO = 400


def check_boundary(boundary: str) -> None:
    """Refuse an unknown kind of border."""
    if boundary not in BOUNDARIES:
        raise ValueError(f"unknown boundary {boundary!r}; choose 'open' or 'periodic'")


def checked_spacing(spacing: object, ndim: int) -> AnyArray | None:
    """The distance between pixels along each axis, or None if all are 1."""
    if spacing is None:
        return None
    steps = namespace(spacing).asarray(spacing, float)
    if steps.shape not in ((), (ndim,)) or (
        is_concrete(steps) and not np.all((steps > 0) & (steps < np.inf))
    ):
        raise ValueError(f"spacing is {spacing}; give one positive distance, or one for each of {ndim} axes")
    return None if is_concrete(steps) and np.all(steps == 1) else steps * np.ones(ndim, steps.dtype)


def fast_side(n: int) -> int:
    """The next side that suits both the FFT and vector units."""
    return 16 * next_fast_len(math.ceil(n / 16), real=True)


def open_grid(shape: Shape, kernel_shape: Shape) -> Shape:
    """The least grid for an image with open borders."""
    if len(shape) == 3:
        # Padding costs a volume dearly, so opposite faces share the margin that a PSF's faint tails reach.
        return tuple(fast_side(n + max(k // 2, GAP)) for n, k in zip(shape, kernel_shape, strict=True))
    return tuple(fast_side(n + k + GAP) for n, k in zip(shape, kernel_shape, strict=True))


def standard_grid(shape: Shape, kernel_shape: Shape) -> Shape:
    """The periodic domain for a scene with open borders, rounded up to one of few sizes."""
    if len(shape) != 2:
        return open_grid(shape, kernel_shape)
    needed = [n + k + GAP for n, k in zip(shape, kernel_shape, strict=True)]
    if max(needed) <= _SQUARE_UP_TO:
        needed = [max(needed)] * 2
    return tuple(next((side for side in _LADDER if side >= n), fast_side(n)) for n in needed)


def padded(x: Values, grid: Shape, value: Number = 0) -> Values:
    """`x`, with its last axes extended to `grid`. A NumPy array stays one."""
    lead = x.ndim - len(grid)
    widths = [(0, 0)] * lead + [(0, g - n) for g, n in zip(grid, x.shape[lead:], strict=True)]
    return namespace(x).pad(x, widths, constant_values=value)


def cropped(x: Values, shape: Shape) -> Values:
    """The inverse of `padded`."""
    corner: tuple[slice, ...] = (slice(None),) * (x.ndim - len(shape)) + tuple(map(slice, shape))
    return x[corner]  # type: ignore[return-value]


def places(start: int, length: int, scene: int, period: int) -> np.ndarray:
    """The coordinates in a scene of a stretch of its domain. Padding counts from the nearer border."""
    margin = (period - scene) // 2
    return (start + np.arange(length) + margin) % period - margin


def corner(shape: Shape, grid: Shape) -> list[np.ndarray]:
    """The `places` along each axis of a grid that holds a whole scene in its leading corner."""
    return [places(0, side, n, side) for n, side in zip(shape, grid, strict=True)]
