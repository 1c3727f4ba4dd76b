"""What a user passes in place of a kernel. On a grid it becomes an `Operator`."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np

from nlrd_jax._numerics.compiling import is_concrete
from nlrd_jax._numerics.shapes import Plane, Psf, Shape
from nlrd_jax.physics._operator import Operator


def blur(image: np.ndarray, kernel: np.ndarray, boundary: str) -> np.ndarray:
    """Convolve with a kernel centred at `size // 2`. Beyond an open border the image is mirrored."""
    from scipy import signal  # slow to load

    widths = [((k - 1) // 2, k // 2) for k in kernel.shape]
    padded = np.pad(image, widths, "wrap" if boundary == "periodic" else "symmetric")
    return signal.fftconvolve(padded, kernel, "valid")


def checked_kernel(kernel: Any, name: str = "the kernel") -> Any:
    """A real array, left as it is if it is traced."""
    if not is_concrete(kernel):
        return kernel
    kernel = np.asarray(kernel)
    if kernel.dtype.kind not in "biuf" or not 1 <= kernel.ndim <= 3 or kernel.size == 0:
        raise ValueError(
            f"{name} has type {kernel.dtype} and shape {kernel.shape}; give a real array of 1 to 3 axes"
        )
    if not (np.isfinite(kernel).all() and kernel.sum() != 0):
        raise ValueError(f"{name} is not finite or sums to zero; pass a blur kernel that sums to 1")
    return kernel.astype(np.float64)


def stacked(kernels: Sequence[Any]) -> Any:
    """Kernels of any sizes along a new first axis, each still centred at `size // 2`."""
    if len({kernel.ndim for kernel in kernels}) != 1:
        shapes = [kernel.shape for kernel in kernels]
        raise ValueError(f"the kernels have the shapes {shapes}; give one or more, all with the same axes")
    xp: Any = np if all(map(is_concrete, kernels)) else jax.numpy
    shape = np.max([kernel.shape for kernel in kernels], 0)
    before = [shape // 2 - np.array(kernel.shape) // 2 for kernel in kernels]
    return xp.stack([xp.pad(k, np.c_[a, shape - k.shape - a]) for k, a in zip(kernels, before, strict=True)])


def sharpest(kernels: Sequence[Psf]) -> Psf:
    return max(kernels, key=lambda kernel: np.sum(kernel**2))


def widest(kernels: Sequence[Psf]) -> Psf:
    return min(kernels, key=lambda kernel: np.sum(kernel**2))


class Imaging:
    """A linear way of making data from an image. A subclass is a pytree of the attributes in `_leaves`."""

    _leaves: ClassVar[tuple[str, ...]]
    # How many pixels of the image lie along one of the data.
    _scale = 1

    def __init_subclass__(cls) -> None:
        def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in cls._leaves]
            return leaves, tuple(sorted(item for item in vars(self).items() if item[0] not in cls._leaves))

        def unflatten(settings: tuple[Any, ...], leaves: Any) -> Any:
            # Gradients have this structure too, so nothing is checked.
            self = object.__new__(cls)
            vars(self).update([*settings, *zip(cls._leaves, leaves, strict=True)])
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    @property
    def _extent(self) -> Shape:
        """How many pixels of the data one point of the image reaches, along each axis."""
        raise NotImplementedError

    @property
    def _blurs(self) -> Sequence[Psf]:
        """The convolutions that it resembles, in pixels of the data."""
        raise NotImplementedError

    def _image_shape(self, shape: Shape) -> Shape:
        """The shape of the image behind data of this shape, or an error."""
        if len(shape) != len(self._extent):
            raise ValueError(
                f"the image has shape {shape}, but this {type(self).__name__} acts on {len(self._extent)} "
                "axes; pass channel_axis for colour, or use jax.vmap with solve"
            )
        return tuple(self._scale * n for n in shape)

    def _operator(self, like: jax.Array) -> Operator:
        """Itself for periodic data of this shape and type."""
        raise NotImplementedError

    def _placed(self, places: Sequence[np.ndarray], shape: Shape) -> "Imaging":
        """Itself for a grid whose pixels have these coordinates in a scene of this shape."""
        return self

    def _normalised(self) -> Self:
        """Itself with kernels that sum to 1."""
        axes = tuple(range(-len(self._extent), 0))
        return jax.tree.map(
            lambda x: np.asarray(x, float) / np.asarray(x, float).sum(axes, keepdims=True), self
        )

    def _applied(self, image: Plane, boundary: str) -> Plane:
        """The data of one channel, in NumPy."""
        raise NotImplementedError
