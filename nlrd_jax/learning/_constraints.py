"""Maps between parameters and the unconstrained numbers that an optimiser moves."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from nlrd_jax._numerics.shapes import AnyArray
from nlrd_jax.core.model import Model, Range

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


def unconstrain(model: Model, names: Sequence[str]) -> dict[str, Array]:
    """The free form of the named parameters."""
    unknown = [name for name in names if name not in model.ranges]
    if unknown or not names:
        raise ValueError(
            f"cannot learn {', '.join(map(repr, unknown)) or 'nothing'}; "
            f"choose from {', '.join(model.ranges)}"
        )
    return {
        name: _free(jnp.asarray(getattr(model, name), float), model.ranges[name]) / model.ranges[name].scale
        for name in names
    }


def constrain(model: M, free: Mapping[str, AnyArray]) -> M:
    """`model`, with the parameters that `free` stands for."""

    def choose(path: tuple[jax.tree_util.GetAttrKey], leaf: Array) -> Array:
        name = path[0].name
        return _bounded(free[name] * model.ranges[name].scale, model.ranges[name]) if name in free else leaf

    return jax.tree_util.tree_map_with_path(choose, model)
