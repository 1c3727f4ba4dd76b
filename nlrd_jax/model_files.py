"""Saving and loading models, and finding the shipped ones by name."""

import functools
from importlib import resources
from pathlib import Path

import jax
import numpy as np

import nlrd_jax.models  # noqa: F401  (defining the classes registers them)
from nlrd_jax import archive
from nlrd_jax.atomic import PathLike
from nlrd_jax.core.model import Model
from nlrd_jax.errors import FileError
from nlrd_jax.models.nlrd import NLRD
from nlrd_jax.presets import NAMES

VERSION = 1


def save(model: Model, path: PathLike, *, overwrite: bool = True) -> None:
    """Write a model atomically, with its step count and how it was trained."""
    if not isinstance(model, Model):
        raise ValueError(f"cannot save a {type(model).__name__}; pass a model, such as fit(...).model")
    model = model.replace()  # checks the ranges, so that what is saved can be loaded
    settings = {name: getattr(model, name) for name in model.settings}
    settings = {
        name: value.item() if isinstance(value, np.generic) else value for name, value in settings.items()
    }
    arrays = {f"parameters.{name}": np.asarray(getattr(model, name)) for name in model.ranges}
    archive.write(
        path, "model", VERSION, {"class": type(model).__name__, "settings": settings}, arrays, overwrite
    )


def _read(path: PathLike) -> Model:
    header, arrays = archive.read(path, "model", VERSION)
    name = str(header.get("class"))
    if name not in Model.classes:
        raise FileError(
            f"{path}: holds a model of class {name!r}; define or import that class before loading"
        )
    cls = Model.classes[name]
    try:
        values = {name: arrays[f"parameters.{name}"] for name in cls.ranges}  # type: ignore[attr-defined]
        settings = {name: tuple(v) if isinstance(v, list) else v for name, v in header["settings"].items()}
        return cls(**{name: v.item() if v.ndim == 0 else v for name, v in values.items()}, **settings)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise FileError(f"{path}: is a damaged model file ({error}); get or train it again") from error


@functools.cache
def _preset(name: str) -> Model:
    if name == "paper":
        return NLRD(steps=500, tol=0.005, reference_noise=3.0)
    with resources.as_file(resources.files("nlrd_jax.presets") / f"{name}.npz") as path:
        return _read(path)


def load(path: PathLike) -> Model:
    """Load a model file, or a shipped model by its name.

    >>> load("paper").tol
    0.005
    """
    if isinstance(path, str) and path in NAMES:
        return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, _preset(path))
    if not Path(path).exists():
        raise FileError(f"{path}: is neither a model file nor a preset; the presets are {', '.join(NAMES)}")
    return _read(path)


def resolve(model: Model | PathLike) -> Model:
    """A model, from a model, a preset's name or a path."""
    if isinstance(model, Model):
        return model
    if not isinstance(model, str) and not hasattr(model, "__fspath__"):
        raise ValueError(f"the model is a {type(model).__name__}; pass a preset's name, a path or a model")
    return load(model)
