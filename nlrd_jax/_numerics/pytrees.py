"""Registering classes as pytrees, for those that check their arguments."""

from collections.abc import Hashable, Iterable, Sequence
from typing import TypeVar

import jax

Node = TypeVar("Node")


def register(cls: type, leaves: Sequence[str], statics: Sequence[str]) -> None:
    """Make a pytree of a class, with these attributes as its children and its static data.

    Gradients and optimiser states share the structure but not the ranges, so unflattening checks nothing.
    """

    def flatten(node: object) -> tuple[list[tuple[object, object]], Hashable]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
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
