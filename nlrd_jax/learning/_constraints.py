"""Maps between parameters and the unconstrained numbers that an optimiser moves."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from nlrd_jax._numerics.pytrees import stored, unchecked_copy
from nlrd_jax._numerics.shapes import AnyArray
from nlrd_jax.core.model import Model, Parameter, Range

M = TypeVar("M", bound=Model)

# A parameter that starts on a bound is moved this far inside, where it has a gradient.
_MARGIN = 1e-3


def _free(value: Array, limits: Range) -> Array:
    low, high, _ = limits
    if math.isfinite(low) and math.isfinite(high):
        share = (value - low) / (high - low)
        return jax.scipy.special.logit(
            jnp.where(share <= 0, _MARGIN, jnp.where(share >= 1, 1 - _MARGIN, share))
        )
    if math.isfinite(low) or math.isfinite(high):
        gap = value - low if math.isfinite(low) else high - value
        return jnp.log(jnp.where(gap > 0, gap, _MARGIN))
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
        limits = model.ranges[name]
        return jax.tree.map(
            lambda x: _free(jnp.asarray(x, float), limits) / limits.scale, stored(model, name)
        )

    return {name: freed(name) for name in names}


def constrain(model: M, free: Mapping[str, Parameter]) -> M:
    """`model`, with the parameters that `free` stands for."""

    def bounded(name: str) -> Parameter:
        limits = model.ranges[name]
        return jax.tree.map(lambda x: _bounded(x * limits.scale, limits), free[name])

    return unchecked_copy(model, **{name: bounded(name) for name in free})
