"""Parameters that are plain numbers are checked, and traced ones need a `size`."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from nlrd_jax._numerics.shapes import AnyArray, Number

# One number, or one for each axis.
Lengths: TypeAlias = Number | Sequence[Number] | AnyArray
# A NumPy array, or JAX's if a parameter is traced. A union would make every caller narrow it.
Traceable: TypeAlias = Any

_LARGEST = 4096
_MOST_VALUES = 2**26


def check_extent(name: str, value: object, *, whole: bool = False) -> None:
    kinds = int | np.integer if whole else int | float | np.integer | np.floating
    if isinstance(value, bool) or not isinstance(value, kinds) or not 0 < value <= _LARGEST:
        kind = "whole number" if whole else "number"
        raise ValueError(f"the kernel's {name} is {value!r}; give a positive {kind} up to {_LARGEST}")


def check_array(shape: Sequence[int]) -> None:
    """Refuse an array that is too large, before any memory is taken for it."""
    if math.prod(shape) > _MOST_VALUES:
        raise ValueError(
            f"the kernel would take {' × '.join(map(str, shape))} values; check that its width is in pixels"
        )


def namespace(size: int | None, *values: Lengths) -> ModuleType:
    """NumPy for plain numbers, and `jax.numpy` for JAX's."""
    if size is not None:
        check_extent("size", size, whole=True)
    if not any(type(value).__module__.startswith("jax") for value in values):
        return np
    if size is None:
        raise ValueError("the kernel's shape cannot depend on a JAX value; pass size=, or plain numbers")
    import jax.numpy as jnp

    return jnp


def for_each_axis(lengths: Lengths, ndim: int) -> list[Number]:
    """Several lengths as they are, or one for each of `ndim` axes."""
    is_many = isinstance(lengths, Sequence) or np.ndim(lengths) > 0
    return list(lengths) if is_many else [lengths] * ndim  # type: ignore[arg-type,list-item]
