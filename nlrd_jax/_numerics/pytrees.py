"""Registering classes as pytrees, for those that check their arguments."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

Node = TypeVar("Node")


def is_array(value: object) -> bool:
    """Whether it is one array or number, as opposed to a tree of them."""
    return isinstance(value, jax.Array | np.ndarray | np.generic | float | int)


def is_key(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def stored(node: object, name: str) -> Any:
    """An attribute as it is kept, whatever its class makes of it on the way out."""
    return object.__getattribute__(node, name)


def register(cls: type, leaves: Sequence[str], statics: Sequence[str]) -> None:
    """Make a pytree of a class, with these attributes as its children and its static data.

    Gradients and optimiser states share the structure but not the ranges, so unflattening checks nothing.
    """

    def flatten(node: object) -> tuple[list[tuple[object, object]], Hashable]:
        children = [(jax.tree_util.GetAttrKey(name), stored(node, name)) for name in leaves]
        return children, tuple(getattr(node, name) for name in statics)  # type: ignore[return-value]

    def unflatten(static: Sequence[Hashable], children: Iterable[object]) -> object:
        node: object = object.__new__(cls)
        vars(node).update(zip((*leaves, *statics), (*children, *static), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)  # type: ignore[arg-type,misc]


def unchecked_copy(node: Node, **changes: object) -> Node:
    """A copy with some attributes changed, and none checked."""
    copy = object.__new__(type(node))
    vars(copy).update(vars(node) | changes)
    return copy
