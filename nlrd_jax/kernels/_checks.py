"""Parameters that are plain numbers are checked, and traced ones need a `size`."""

from types import ModuleType
from typing import Any

import numpy as np

_LARGEST = 4096


def check_extent(name: str, value: Any, *, whole: bool = False) -> None:
    kinds = int | np.integer if whole else int | float | np.integer | np.floating
    if isinstance(value, bool) or not isinstance(value, kinds) or not 0 < value <= _LARGEST:
        kind = "whole number" if whole else "number"
        raise ValueError(f"the kernel's {name} is {value!r}; give a positive {kind} up to {_LARGEST}")


def namespace(size: int | None, *values: Any) -> ModuleType:
    """NumPy for plain numbers, and `jax.numpy` for JAX's."""
    if size is not None:
        check_extent("size", size, whole=True)
    if not any(type(value).__module__.startswith("jax") for value in values):
        return np
    if size is None:
        raise ValueError("the kernel's shape cannot depend on a JAX value; pass size=, or plain numbers")
    import jax.numpy as jnp

    return jnp
