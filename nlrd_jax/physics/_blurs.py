"""What the operators do with kernels before they meet a grid."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nlrd_jax._numerics.compiling import is_concrete
from nlrd_jax._numerics.shapes import AnyArray, Shape
from nlrd_jax.kernels import resampled

# The share of a point's light in one pixel, under the blur of a Gaussian of 0.78 pixels.
_MOST_IN_ONE = 0.26


def blur(image: np.ndarray, kernel: np.ndarray, boundary: str) -> np.ndarray:
    """Convolve with a kernel centred at `size // 2`. Beyond an open border the image is mirrored."""
    from scipy import signal  # slow to load

    widths = [((k - 1) // 2, k // 2) for k in kernel.shape]
    padded = np.pad(image, widths, "wrap" if boundary == "periodic" else "symmetric")
    return signal.fftconvolve(padded, kernel, "valid")


def checked_kernel(kernel: ArrayLike | Sequence[object], name: str = "the kernel") -> AnyArray:
    """A real array, left as it is if it is traced."""
    if not is_concrete(kernel):
        return jnp.asarray(kernel)
    kernel = np.asarray(kernel)
    if kernel.dtype.kind not in "biuf" or not 1 <= kernel.ndim <= 3 or kernel.size == 0:
        raise ValueError(
            f"{name} has type {kernel.dtype} and shape {kernel.shape}; give a real array of 1 to 3 axes"
        )
    if not (np.isfinite(kernel).all() and kernel.sum() != 0):
        raise ValueError(f"{name} holds NaN or infinity, or sums to zero; pass a blur kernel that sums to 1")
    return kernel.astype(np.float64)


def stacked(kernels: Sequence[AnyArray]) -> AnyArray:
    """Kernels of any sizes along a new first axis, each still centred at `size // 2`."""
    if len({kernel.ndim for kernel in kernels}) != 1:
        shapes = [kernel.shape for kernel in kernels]
        raise ValueError(f"the kernels have the shapes {shapes}; give one or more, all with the same axes")
    xp = np if all(map(is_concrete, kernels)) else jnp
    shape = np.max([kernel.shape for kernel in kernels], 0)
    before = [shape // 2 - np.array(kernel.shape) // 2 for kernel in kernels]
    return xp.stack([xp.pad(k, np.c_[a, shape - k.shape - a]) for k, a in zip(kernels, before, strict=True)])


def each_checked(kernels: Iterable[ArrayLike | None], owner: str) -> AnyArray:
    """The kernel of each channel or exposure, stacked. None is no blur."""
    if isinstance(kernels, str) or not hasattr(kernels, "__iter__"):
        raise ValueError(f"the kernels are {kernels!r}; give a list of arrays, one for each {owner}")
    given = [None if k is None else checked_kernel(k, f"one {owner}'s kernel") for k in kernels]
    ndim = next((kernel.ndim for kernel in given if kernel is not None), 2)
    return stacked([np.ones((1,) * ndim) if kernel is None else kernel for kernel in given])


def sharpest(kernels: Sequence[AnyArray]) -> Any:
    """The kernel that blurs least. It is a NumPy array unless it is traced."""
    if all(map(is_concrete, kernels)):
        return max(map(np.asarray, kernels), key=lambda kernel: np.sum(kernel**2))
    stack = stacked(kernels)
    return stack[(stack**2).reshape(len(stack), -1).sum(1).argmax()]


def widest(kernels: Sequence[AnyArray]) -> np.ndarray:
    return min(map(np.asarray, kernels), key=lambda kernel: np.sum(kernel**2))


def lies_within(kernel: np.ndarray, shape: Shape, share: float = 0.9) -> bool:
    """Whether this share of a kernel's light lies in its middle. A PSF may be saved with wide wings."""
    middle = tuple(
        slice(max(k // 2 - n // 2, 0), k // 2 + (n + 1) // 2)
        for k, n in zip(kernel.shape, shape, strict=True)
    )
    return bool(np.abs(kernel[middle]).sum() > share * np.abs(kernel).sum())


def half_width(kernel: np.ndarray) -> float:
    """The diameter of a disk as large as the part of a plane's kernel that is over half its height."""
    return 2 * float(np.sqrt(np.count_nonzero(resampled(kernel, 5) > kernel.max() / 50) / (25 * np.pi)))


def is_undersampled(kernel: AnyArray) -> AnyArray | np.bool_:
    """Whether a blur leaves a point so much in one pixel that fine detail looks like noise, or a defect."""
    return (kernel.max() > _MOST_IN_ONE) & (kernel.max() < 1)
