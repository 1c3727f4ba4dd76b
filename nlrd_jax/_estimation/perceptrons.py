"""The small networks that estimate a capture. They run on NumPy's arrays and on JAX's."""

import functools
from collections.abc import Sequence
from importlib import resources

from nlrd_jax._numerics.shapes import AnyArray
from nlrd_jax._support import archive

Layers = Sequence[tuple[AnyArray, AnyArray]]


def perceptron(layers: Layers, x: AnyArray) -> AnyArray:
    """A multilayer perceptron along the last axis, with a shortcut around each layer that keeps its width."""
    *hidden, (last, offset) = layers
    for weights, bias in hidden:
        y = x @ weights + bias
        y = (y + (y * y + 1) ** 0.5) / 2 - 0.5
        x = x + y if x.shape == y.shape else y
    return x @ last + offset


@functools.cache
def shipped(name: str) -> Layers:
    """The layers that `training/NAME.py` made."""
    with resources.as_file(resources.files(__package__) / f"{name}.npz") as path:
        arrays = archive.read(path, "network", 1)[1]
    return [(arrays[f"weights{i}"], arrays[f"bias{i}"]) for i in range(len(arrays) // 2)]
