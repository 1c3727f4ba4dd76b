"""Bringing arrays of any type to the solver's."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


def _native(x: Any) -> Any:
    """JAX refuses the other byte order, in which FITS arrays come, and long doubles."""
    if isinstance(x, np.ndarray) and (not x.dtype.isnative or x.dtype == np.longdouble):
        return x.astype(np.float64 if x.dtype == np.longdouble else x.dtype.newbyteorder("="))
    return x


def cast(tree: Tree, dtype: Any) -> Tree:
    """Give every leaf one dtype, so that the image alone decides the precision."""
    return jax.tree.map(lambda leaf: jnp.asarray(_native(leaf), dtype), tree)


def cast_lazily(tree: Tree, dtype: Any) -> Tree:
    """`cast`, for the arguments of a compiled function. What is not on a device yet stays in NumPy."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    return jax.tree.map(lambda x: (jnp if isinstance(x, Array) else np).asarray(x, dtype), tree)


def as_float(name: str, x: ArrayLike) -> Array:
    """A float32 array, or a float64 one if it is given and JAX allows it."""
    x = jnp.asarray(_native(x))
    if jnp.iscomplexobj(x):
        raise ValueError(f"{name} is complex; pass its real part or its magnitude")
    return x.astype(jnp.float64 if x.dtype == jnp.float64 else jnp.float32)


def repeated(x: Any, factor: int, ndim: int) -> Any:
    """Each pixel `factor` times along each of the last `ndim` axes. A NumPy array stays one."""
    for axis in range(-ndim, 0) if factor > 1 else ():
        x = x.repeat(factor, axis)
    return x
