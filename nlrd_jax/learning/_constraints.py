"""Maps between parameters and the unconstrained numbers that an optimiser moves."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nlrd_jax._numerics.pytrees import stored, unchecked_copy
from nlrd_jax._numerics.shapes import AnyArray
from nlrd_jax.core.model import Model, Parameter, Range

M = TypeVar("M", bound=Model)

# A parameter that starts on a bound is moved this far inside, where it has a gradient.
_MARGIN = 1e-3


def _free(value: np.ndarray, limits: Range) -> np.ndarray:
    low, high, _ = limits
    if math.isfinite(low) and math.isfinite(high):
        share = (value - low) / (high - low)
        share = np.where(share <= 0, _MARGIN, np.where(share >= 1, 1 - _MARGIN, share))
        return np.log(share / (1 - share))
    if math.isfinite(low) or math.isfinite(high):
        gap = value - low if math.isfinite(low) else high - value
        return np.log(np.where(gap > 0, gap, _MARGIN))
    return value


def _bounded(free: AnyArray, limits: Range) -> Array:
    low, high, _ = limits
    if math.isfinite(low) and math.isfinite(high):
        return low + (high - low) * jax.nn.sigmoid(free)
    if math.isfinite(low) or math.isfinite(high):
        return low + jnp.exp(free) if math.isfinite(low) else high - jnp.exp(free)
    return jnp.asarray(free)


def unconstrain(model: Model, names: Sequence[str]) -> dict[str, Parameter]:
    """The free form of the named parameters."""
    unknown = [name for name in names if name not in model.ranges]
    if unknown or not names:
        raise ValueError(
            f"cannot learn {', '.join(map(repr, unknown)) or 'nothing'}; "
            f"choose from {', '.join(model.ranges)}"
        )

    def freed(name: str) -> Parameter:
        limits, dtype = model.ranges[name], jnp.result_type(float)
        return jax.tree.map(
            lambda x: np.asarray(_free(np.asarray(x, dtype), limits) / limits.scale, dtype),
            stored(model, name),
        )

    return {name: freed(name) for name in names}


def constrain(model: M, free: Mapping[str, Parameter]) -> M:
    """`model`, with the parameters that `free` stands for."""

    def bounded(name: str) -> Parameter:
        limits = model.ranges[name]
        return jax.tree.map(lambda x: _bounded(x * limits.scale, limits), free[name])

    return unchecked_copy(model, **{name: bounded(name) for name in free})
