"""Layers as pure functions. Feature maps are periodic, and have their channels last."""

from collections.abc import Mapping
from typing import TypeAlias

import jax
from jax import Array

from nlrd_jax._numerics import banks, blocks
from nlrd_jax._numerics.blocks import Layer
from nlrd_jax._numerics.shapes import AnyArray
from nlrd_jax._numerics.threads import one_blas_thread

Parameters: TypeAlias = Mapping[str, Array]


_ALL = slice(None)


@one_blas_thread()
def perceptron(parameters: Parameters, x: AnyArray, layers: slice = _ALL) -> AnyArray:
    """A multilayer perceptron along the last axis, with the squareplus activation (Barron 2021).

    Layer `i` has `weights{i}` and `bias{i}`, and a skip connection if it keeps its width. `layers` selects
    some of them.
    """
    *hidden, (last, offset) = (
        (parameters[f"weights{i}"], parameters[f"bias{i}"]) for i in range(len(parameters) // 2)[layers]
    )
    for weights, bias in hidden:
        y = banks.mix(x, weights) + bias
        y = (y + (y * y + 1) ** 0.5) / 2 - 0.5
        x = x + y if x.shape == y.shape else y
    return banks.mix(x, last) + offset


def residual_block(x: Layer, weights: Array) -> Layer:
    """`x + conv(relu(x))`, with a 3 × 3 convolution (He et al. 2016)."""
    return x + blocks.convolve(jax.nn.relu(x), weights)


def downsample(x: Layer, weights: Array) -> Layer:
    """Half the resolution: ReLU, space to depth, and a 1 × 1 convolution."""
    return banks.mix(blocks.halved(jax.nn.relu(x)), weights)


def upsample(x: Layer, weights: Array) -> Layer:
    """Twice the resolution: ReLU, a 1 × 1 convolution, and depth to space (Shi et al. 2016)."""
    return blocks.doubled(banks.mix(jax.nn.relu(x), weights))


def context_block(x: Layer, near: Layer, distance: int, weights: Array) -> Layer:
    """`x` plus a 1 × 1 convolution of the local means `near`, and of their own means at this distance."""
    channels = x.shape[-1]
    return (
        x + banks.mix(near, weights[:channels]) + banks.mix(blocks.spread(near, distance), weights[channels:])
    )
