"""Saving and loading models and captures, and finding the shipped ones by name."""

import functools
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

import jax
import numpy as np

import nlrd_jax.models  # noqa: F401  (defining the classes registers them)
from nlrd_jax._capture import files as capture_files
from nlrd_jax._capture.record import Capture
from nlrd_jax._numerics.pytrees import is_array
from nlrd_jax.core.model import DEFINED, Model
from nlrd_jax.errors import FileError
from nlrd_jax.io import _archive, _tree_files
from nlrd_jax.io._atomic import PathLike
from nlrd_jax.models.nlrd import NLRD
from nlrd_jax.presets import NAMES, RETRAINED

# Format 1 does not name the module of the class, and formats 1 and 2 hold no pytrees.
VERSION = 3
# The presets that give some scenes to others, and so are worth recognising by their provenance.
_DISPATCHING = ("fast", "balanced", "best")


def save(model: Model | Capture, path: PathLike, *, overwrite: bool = True) -> None:
    """Write a model, with its step count and how it was trained, or a capture. It is written atomically."""
    if isinstance(model, Capture):
        return capture_files.write(model, path, overwrite)
    if not isinstance(model, Model):
        raise ValueError(
            f"cannot save a {type(model).__name__}; pass a model, such as fit(...).model, or a capture"
        )
    model = model.replace()  # checks the ranges, so that what is saved can be loaded
    settings = {name: getattr(model, name) for name in model.settings}
    settings = {
        name: value.item() if isinstance(value, np.generic) else value for name, value in settings.items()
    }
    arrays, trees = {}, {}
    for name in model.ranges:
        if is_array(value := getattr(model, name)):
            arrays[f"parameters.{name}"] = np.asarray(value)
        else:
            trees[name], leaves = _tree_files.taken_apart(value)
            arrays |= {f"leaves.{name}.{index}": leaf for index, leaf in enumerate(leaves)}
    header = {"class": type(model).__name__, "module": type(model).__module__, "settings": settings}
    header |= {"trees": trees}
    _archive.write(path, "model", VERSION, header, arrays, overwrite)


def _is_built_in(module: str) -> bool:
    return module.startswith("nlrd_jax.")


def _class_of(path: PathLike, header: _archive.Header, parameters: set[str]) -> type[Model]:
    """The class that saved the file. A user's class and a built-in one never stand in for each other."""
    name, module = str(header.get("class")), header.get("module")
    named: dict[str | None, type[Model]] = {
        home: cls for (home, other), cls in DEFINED.items() if other == name
    }
    if module in named:
        return named[module]
    if module is None:
        # Format 1 tells them apart only by their fields. The built-in class comes first.
        fitting = [cls for cls in named.values() if parameters <= set(cls.ranges)]
        matches = (
            [cls for cls in fitting if parameters == set(cls.ranges)][:1]
            or [cls for cls in fitting if not _is_built_in(cls.__module__)]
            or fitting
        )
    else:
        # A class may have moved, as from a script into a module.
        matches = [cls for home, cls in named.items() if _is_built_in(str(home)) == _is_built_in(str(module))]
    if not matches:
        raise FileError(
            f"{path}: holds a model of class {name!r}; define or import that class before loading"
        )
    return matches[-1]


def _tree(
    path: PathLike, name: str, header: _archive.Header, arrays: dict[str, np.ndarray], like: Model | None
) -> object:
    count = sum(key.startswith(f"leaves.{name}.") for key in arrays)
    try:
        leaves = [arrays[f"leaves.{name}.{index}"] for index in range(count)]
        if like is not None:
            return _tree_files.filled(getattr(like, name), leaves)
        home = _class_of(path, header, set()).__module__
        return _tree_files.rebuilt(header["trees"][name], leaves, home)
    except _tree_files.UnknownPart as error:
        raise FileError(
            f"{path}: its {name} holds {error}, which cannot be remade from a file here; define or import "
            "that, or pass a model of the same structure, as load(path, like=model)"
        ) from error
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise FileError(f"{path}: its {name} does not fit ({error}); check the file and the model") from error


def _read(path: PathLike, like: Model | None = None) -> Model:
    header, arrays = _archive.read(path, "model", VERSION)
    values: dict[str, object] = {
        key.removeprefix("parameters."): x.item() if x.ndim == 0 else x
        for key, x in arrays.items()
        if not key.startswith("leaves.")
    }
    cls: Callable[..., Model] = _class_of(path, header, set(values)) if like is None else type(like)
    values |= {name: _tree(path, name, header, arrays, like) for name in header.get("trees", ())}
    try:
        settings = {name: tuple(v) if isinstance(v, list) else v for name, v in header["settings"].items()}
        return cls(**values, **settings)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise FileError(
            f"{path}: does not fit the class {header['class']} ({error}); give its new fields defaults"
        ) from error


@functools.cache
def _preset(name: str) -> Model:
    if name == "paper":
        return NLRD(steps=500, tol=0.005, reference_noise=3.0)
    with resources.as_file(resources.files("nlrd_jax.presets") / f"{name}.npz") as path:
        model = _read(path)
    return model.replace(hands_on_stars=True) if name in _DISPATCHING else model


def _is_preset(name: object) -> bool:
    return isinstance(name, str) and (name in NAMES or name.removesuffix("-2") in RETRAINED)


def load(path: PathLike, *, like: Model | None = None) -> Any:
    """Load a model file, a shipped model by its name, or a capture.

    Args:
        like: A model whose pytrees have the structure of the file's. It is needed only if those hold
            something that has no name, such as a lambda.

    >>> load("paper").tol
    0.005
    """
    if like is not None:
        if not isinstance(like, Model):
            raise ValueError(f"like is a {type(like).__name__}; pass a model of the class that was saved")
        return _read(path, like)
    is_preset = _is_preset(path)
    return (
        capture_files.read(path)
        if not is_preset and _archive.holds(path, capture_files.KIND)
        else resolve(path)
    )


def resolve(model: Model | PathLike) -> Model:
    """A model, from a model, a preset's name or a path."""
    if isinstance(model, Model):
        return model
    if not isinstance(model, str) and not hasattr(model, "__fspath__"):
        raise ValueError(f"the model is a {type(model).__name__}; pass a preset's name, a path or a model")
    if _is_preset(model):
        return jax.tree.map(
            lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, _preset(str(model))
        )
    if not Path(model).exists():
        raise FileError(f"{model}: is neither a model file nor a preset; the presets are {', '.join(NAMES)}")
    return _read(model)


def predecessor(model: Model) -> Model | None:
    """If the model is a preset that has been retrained, the one that had its name before."""
    name = next((x for x in RETRAINED if model.provenance == _preset(x).provenance), None)
    if name is None:
        return None
    changed = {x: value for x in model.settings if (value := getattr(model, x)) != getattr(_preset(name), x)}
    dispatch = {"hands_on_stars": True} if name in _DISPATCHING else {}
    return _preset(f"{name}-2").replace(**dispatch | changed)


def name_of(model: Model | PathLike) -> str:
    """What to call a model in a message: its preset or file, or else its class."""
    if not isinstance(model, Model):
        return Path(model).name
    return next((x for x in _DISPATCHING if model.provenance == _preset(x).provenance), type(model).__name__)
