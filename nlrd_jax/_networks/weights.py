"""Loading the weights that are shipped in this folder."""

import functools
from importlib import resources
from typing import Any

from nlrd_jax.io import _archive
from nlrd_jax.model_files import resolve

KIND, VERSION = "network", 1


@functools.cache
def load(name: str) -> Any:
    """A network's arrays by name, or a `Model` if the network is itself a diffusion. Callers share it."""
    with resources.as_file(resources.files(__package__) / f"{name}.npz") as path:
        return resolve(path) if _archive.holds(path, "model") else _archive.read(path, KIND, VERSION)[1]
