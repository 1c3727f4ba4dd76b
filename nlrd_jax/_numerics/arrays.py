"""Bringing arrays of any type to the solver's."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from nlrd_jax._numerics.shapes import AnyArray, Window

Tree = TypeVar("Tree")
Values = TypeVar("Values", bound=AnyArray)


def namespace(*arrays: object) -> ModuleType:
    """NumPy, unless one of the arrays is JAX's. NumPy compiles nothing, and keeps float64."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(arrays)) else np


def _native(x: ArrayLike) -> ArrayLike:
    """JAX refuses the other byte order, in which FITS arrays come, and long doubles."""
    if isinstance(x, np.ndarray) and (not x.dtype.isnative or x.dtype == np.longdouble):
        return x.astype(np.float64 if x.dtype == np.longdouble else x.dtype.newbyteorder("="))
    return x


def real_type(dtype: DTypeLike) -> np.dtype:
    """The type of the parts of a complex type. Any other stays."""
    return np.zeros((), dtype).real.dtype


def _precision(leaf: ArrayLike, dtype: DTypeLike) -> np.dtype:
    return np.result_type(dtype, np.complex64) if np.iscomplexobj(leaf) else real_type(dtype)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Give every leaf one precision, so that the image alone decides it. Complex leaves stay complex."""
    return jax.tree.map(lambda leaf: jnp.asarray(_native(leaf), _precision(leaf, dtype)), tree)


def cast_lazily(tree: Tree, dtype: DTypeLike) -> Tree:
    """`cast`, for the arguments of a compiled function. What is not on a device yet stays in NumPy."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    return jax.tree.map(lambda x: namespace(x).asarray(x, _precision(x, dtype)), tree)


def as_float(name: str, x: ArrayLike, may_be_complex: bool = False) -> Array:
    """An array of single precision, or of double if it is given so and JAX allows it."""
    x = jnp.asarray(_native(x))
    if jnp.iscomplexobj(x):
        if may_be_complex:
            return x
        raise ValueError(f"{name} is complex; pass its real part or its magnitude")
    return x.astype(jnp.float64 if x.dtype == jnp.float64 else jnp.float32)


def tied(x: ArrayLike, like: Array) -> Array:
    """`x`, batched and sharded as `like` is. A loop's carry must start so, and XLA folds this away."""
    return jnp.where(jnp.isnan(like[(0,) * like.ndim]), x, x)


def repeated(x: Values, factor: int, ndim: int) -> Values:
    """Each pixel `factor` times along each of the last `ndim` axes. A NumPy array stays one."""
    for axis in range(-ndim, 0) if factor > 1 else ():
        x = x.repeat(factor, axis)  # type: ignore[assignment]
    return x


def binned(x: Values, sides: Sequence[int] = (2, 2)) -> Values:
    """The means of blocks with these sides, which divide the last axes. Slices are faster than a reshape."""
    for axis, side in enumerate(sides, x.ndim - len(sides)):
        first, *rest = (x[(slice(None),) * axis + (slice(i, None, side),)] for i in range(side))
        x = sum(rest, first)  # type: ignore[assignment]
    return x / math.prod(sides)  # type: ignore[return-value]


def folded(function: Callable[[Values, Values], Values], stack: Values) -> Values:
    """A reduction along the first axis. XLA vectorises its own only along the last."""
    return functools.reduce(function, stack)  # type: ignore[arg-type]


def frozen(x: Values) -> Values:
    """`stop_gradient`. A NumPy array stays one."""
    return jax.lax.stop_gradient(x) if isinstance(x, Array) else x  # type: ignore[return-value]


def along_bands(values: Values, like: AnyArray) -> Values:
    """One value for each band, shaped to broadcast over `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))  # type: ignore[return-value]


def bands_first(array: Values, channel_axis: int | None) -> Values:
    """`(bands, *space)`, with one band for a gray image."""
    return array[None] if channel_axis is None else namespace(array).moveaxis(array, channel_axis, 0)  # type: ignore[return-value]


def windows(shape: Sequence[int], sides: Sequence[int]) -> Iterator[Window]:
    """Cover `shape` with boxes, in row-major order."""
    spans = (
        [slice(start, min(start + side, n)) for start in range(0, n, side)]
        for n, side in zip(shape, sides, strict=True)
    )
    return itertools.product(*spans)


def subsampled(values: Values) -> Values:
    """Enough entries of the last axis for a quantile."""
    return values[..., :: values.shape[-1] // 8192 | 1]  # type: ignore[return-value]


def _sorted(values: Array) -> Array:
    """With NaN last, and no gradient. XLA sorts integers four times as fast, and these keep the order."""
    integer = np.iinfo(f"i{values.dtype.itemsize}")

    def flipped(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ integer.max, bits)

    keys = jnp.where(jnp.isnan(values), integer.max, flipped(values.view(integer.dtype)))
    return flipped(jax.lax.sort(keys, is_stable=False)).view(values.dtype)


def quantiles(values: Values, shares: Sequence[float]) -> list[Values]:
    """Quantiles along the last axis, without NaN and without interpolation. They are NaN for no values."""
    xp = namespace(values)
    last = xp.maximum(xp.sum(values == values, -1, keepdims=True) - 1, 0)
    ordered = _sorted(values) if isinstance(values, Array) else np.sort(values, -1)
    return [
        xp.take_along_axis(ordered, (share * last.astype(np.float32)).astype(int), -1)[..., 0]
        for share in shares
    ]
