"""Parameters that are pytrees, such as a network. Only their floats are leaves of the model."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nlrd_jax._numerics.compiling import is_concrete
from nlrd_jax._numerics.pytrees import is_array, is_key


@jax.tree_util.register_static
class _Fixed:
    """A leaf that cannot be differentiated, such as an activation function or an array of indices."""

    def __init__(self, value: Any) -> None:
        self.value = self.identity = value
        if is_array(value):
            array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
            self.identity = array.shape, array.dtype, array.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and bool(self.identity == other.identity)

    def __hash__(self) -> int:
        return hash(self.identity)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Partitioned:
    """A pytree, with what is not a float hidden in its structure."""

    tree: Any

    def whole(self) -> Any:
        def is_fixed(x: object) -> bool:
            return isinstance(x, _Fixed)

        return jax.tree.map(lambda x: x.value if is_fixed(x) else x, self.tree, is_leaf=is_fixed)


def _is_free(leaf: Any) -> bool:
    return not is_concrete(leaf) or (
        is_array(leaf) and not is_key(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
    )


def as_parameter(value: Any) -> Any:
    """What a model keeps for a parameter. Whole numbers become floats, since `grad` refuses them."""
    if is_array(value):
        return float(value) if isinstance(value, int) else value
    leaves = jax.tree.leaves(value)
    if all(type(leaf) in (int, float) for leaf in leaves):
        numbers = jax.tree.map(float, value)
        return np.array(numbers) if isinstance(value, list) and _is_regular(value) else numbers
    if len(leaves) == 1 and leaves[0] is value and hasattr(value, "__array__"):
        return np.asarray(value)
    if all(map(_is_free, leaves)):
        return value
    return Partitioned(jax.tree.map(lambda x: x if _is_free(x) else _Fixed(x), value))


def _is_regular(rows: list[Any]) -> bool:
    """Whether nested lists of numbers spell an array."""
    try:
        return np.array(rows).dtype != object
    except ValueError:
        return False


def described(value: Any) -> str:
    """A short text for a parameter of any size."""
    if not is_array(value) and (leaves := [x for x in jax.tree.leaves(value) if is_array(x)]):
        count = sum(map(np.size, leaves))
        return repr(value) if count <= 4 else f"<{type(value).__name__} of {count} numbers>"
    return f"{value.dtype}{list(value.shape)}" if is_array(value) and np.ndim(value) else repr(value)
