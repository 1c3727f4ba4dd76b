"""The structure of a pytree as JSON, so that it can be saved without pickle.

Reading imports nothing and calls nothing. It finds dataclasses and named tuples that are defined already,
and functions only among those of JAX, equinox, flax and the model's own module.
"""

import dataclasses
import functools
import sys
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from nlrd_jax._numerics.pytrees import is_key

_LIBRARIES = ("jax", "equinox", "flax")


class UnknownPart(ValueError):
    """A part of a tree that a file cannot name, or that is not defined here."""


def _is_stored(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | float)


@dataclasses.dataclass(frozen=True)
class _Slot:
    index: int


def _named(thing: Any) -> list[str]:
    return [str(getattr(thing, "__module__", "")), str(getattr(thing, "__qualname__", type(thing).__name__))]


def _found(module: str, name: str) -> Any:
    # A script's classes may since have moved into a module, or the other way.
    for home in (module, "__main__"):
        found = functools.reduce(
            lambda x, part: getattr(x, part, None), name.split("."), sys.modules.get(home)
        )
        if found is not None:
            return found
    raise UnknownPart(f"{module}.{name}")


def _described(node: Any) -> Any:
    if isinstance(node, _Slot):
        return {"array": node.index}
    if node is None or type(node) in (bool, int, float, str):
        return node
    if type(node) is dict:
        return {"dict": [[_described(key), _described(x)] for key, x in node.items()]}
    if type(node) in (list, tuple):
        return {type(node).__name__: list(map(_described, node))}
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return {"class": _named(type(node)), "fields": {n: _described(x) for n, x in node._asdict().items()}}  # type: ignore[attr-defined]
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        fields = {f.name: _described(object.__getattribute__(node, f.name)) for f in dataclasses.fields(node)}
        return {"class": _named(type(node)), "fields": fields}
    return {"function": _named(node)} if callable(node) else {"other": _named(type(node))}


def taken_apart(tree: Any) -> tuple[Any, list[np.ndarray]]:
    """A description of a tree, and its arrays."""
    arrays = []

    def slot(leaf: Any) -> object:
        if not _is_stored(leaf):
            return leaf
        arrays.append(np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf))
        if arrays[-1].dtype.kind == "V":  # bfloat16, which NumPy's files cannot hold
            arrays[-1] = arrays[-1].astype(np.float32)
        return leaf if is_key(leaf) else _Slot(len(arrays) - 1)

    return _described(jax.tree.map(slot, tree)), arrays


def _instance(cls: Any, fields: dict[str, Any]) -> Any:
    if isinstance(cls, type) and issubclass(cls, tuple) and getattr(cls, "_fields", None) == tuple(fields):
        return tuple.__new__(cls, fields.values())
    if not (isinstance(cls, type) and dataclasses.is_dataclass(cls)):
        raise UnknownPart(repr(cls))
    if {f.name for f in dataclasses.fields(cls)} != set(fields):
        raise UnknownPart(f"{cls.__name__} with other fields")
    node: Any = object.__new__(cls)
    for name, value in fields.items():
        object.__setattr__(node, name, value)
    return node


def _leaf(array: np.ndarray) -> Any:
    return array.item() if array.dtype == np.float64 and not array.ndim else array


def rebuilt(node: Any, arrays: Sequence[np.ndarray], home: str) -> Any:
    """The inverse of `taken_apart`. `home` is the module of the model's class."""
    again = functools.partial(rebuilt, arrays=arrays, home=home)
    match node:
        case {"array": index}:
            return _leaf(arrays[index])
        case {"dict": items}:
            return {again(key): again(x) for key, x in items}
        case {"list": items}:
            return list(map(again, items))
        case {"tuple": items}:
            return tuple(map(again, items))
        case {"class": name, "fields": fields}:
            return _instance(_found(*name), {field: again(x) for field, x in fields.items()})
        case {"function": name}:
            module = _named(function := _found(*name))[0]
            if module == home or module.partition(".")[0] in _LIBRARIES:
                return function
            raise UnknownPart(".".join(name))
        case {"other": name}:
            raise UnknownPart(".".join(name))
    return node


def filled(like: Any, arrays: Sequence[np.ndarray]) -> Any:
    """A tree of the same structure, with these arrays."""
    if [x.shape for x in taken_apart(like)[1]] != [x.shape for x in arrays]:
        raise ValueError("the arrays of like have other shapes")
    values = iter(arrays)

    def fill(leaf: Any) -> Any:
        if is_key(leaf):
            return jax.random.wrap_key_data(next(values), impl=jax.random.key_impl(leaf))  # type: ignore[arg-type]
        return _leaf(next(values)) if _is_stored(leaf) else leaf

    return jax.tree.map(fill, like)
