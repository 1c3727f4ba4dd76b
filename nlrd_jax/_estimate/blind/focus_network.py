"""The network that reads the blur at each place. `training/focus.py` makes its parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nlrd_jax._networks.layers import Parameters, context_block, downsample, residual_block, upsample
from nlrd_jax._numerics import banks, blocks, spectral
from nlrd_jax._numerics.shapes import AnyArray, Field
from nlrd_jax.physics._defocus import RADII

# The radii that it tells apart. The last stands for any blur that is too wide to undo.
CLASSES = (0.0, 0.9, 1.4, 2.0, 2.7, 3.6, 4.7, 6.0, 7.6, 10.0)
# Its map has a cell of this many pixels a side, and its grid must be whole cells of twice that.
CELL = 4
_WIDTHS = (0.0, 0.7, 1.3, 2.5, 5.0)
_FEATURES, _FINE, _MIDDLE, _COARSE = len(_WIDTHS) + 2, 24, 32, 48
SHAPES = {
    "fine_in": (4 * _FEATURES, _FINE),
    "fine": (9 * _FINE, _FINE),
    "middle_in": (4 * _FINE, _MIDDLE),
    "middle": (3, 9 * _MIDDLE, _MIDDLE),
    "coarse_in": (4 * _MIDDLE, _COARSE),
    "coarse": (3, 9 * _COARSE, _COARSE),
    "context": (3, 2 * _COARSE, _COARSE),
    "up": (_COARSE, 4 * _MIDDLE),
    "head": (_MIDDLE, _MIDDLE),
    "out": (_MIDDLE, len(CLASSES) + 3),
    "biases": (2, _COARSE),
}


class Reading(NamedTuple):
    """What the network says of each cell.

    Attributes:
        classes: The logits of each radius in `CLASSES`, and then that of a blur by motion.
        radii: The radius that it pays to undo, which is less than the true one where that is in doubt.
        kept: The share of the input that it pays to leave as it is.
    """

    classes: Float[AnyArray, "rows columns classes"]
    radii: Float[AnyArray, "rows columns"]
    kept: Float[AnyArray, "rows columns"]


def _features(gray: Field) -> blocks.Layer:
    """Each octave of detail as a share of the local contrast, which blur changes and lighting does not."""
    spectrum = spectral.fft(gray)
    squared = sum(jnp.asarray(omega**2, gray.dtype) for omega in spectral.frequencies(gray.shape))

    def softened(x_hat: Array, width: float) -> Field:
        return spectral.ifft(spectral.times(jnp.exp(-squared * width**2 / 2), x_hat), gray.shape)

    soft = [gray, *(softened(spectrum, width) for width in _WIDTHS[1:])]
    octaves = [fine - coarse for fine, coarse in zip(soft, soft[1:], strict=False)]
    energy = sum((x**2 for x in octaves[1:]), octaves[0] ** 2)
    contrast = jnp.sqrt(jnp.abs(softened(spectral.fft(energy), 3.0)) + 0.5)
    shares = [jnp.arcsinh(gain * x / contrast) for gain, x in zip((6, 4, 2, 1.5), octaves, strict=True)]
    return jnp.stack([*shares, jnp.log(contrast) - 1.5, soft[1] / 100 - 1, jnp.ones_like(gray)], -1)


def read(parameters: Parameters, gray: Field) -> Reading:
    """A U-Net on cells of 2, 4 and 8 pixels. `gray` is periodic, and from 0 to about 255."""
    relu, biases = jax.nn.relu, parameters["biases"][:, None, None]
    fine = banks.mix(blocks.halved(_features(gray)), parameters["fine_in"])
    fine = residual_block(fine, parameters["fine"])
    middle = residual_block(downsample(fine, parameters["middle_in"]), parameters["middle"][0])
    coarse = downsample(middle, parameters["coarse_in"]) + biases[0]
    for weights, context in zip(parameters["coarse"], parameters["context"], strict=True):
        coarse = residual_block(coarse, weights)
        coarse = context_block(coarse, blocks.spread(relu(coarse), 1), 2, context)
    middle += upsample(coarse, parameters["up"])
    for weights in parameters["middle"][1:]:
        middle = residual_block(middle, weights)
    head = relu(banks.mix(relu(middle), parameters["head"]) + biases[1, ..., :_MIDDLE])
    outputs = banks.mix(head, parameters["out"])
    likely = jax.lax.stop_gradient(jax.nn.softmax(outputs[..., : len(CLASSES)]))
    radii = 1.4 * banks.mix(likely, jnp.array(CLASSES, gray.dtype)) * jax.nn.sigmoid(outputs[..., -2] + 0.3)
    kept = jnp.clip(1.1 * jax.nn.sigmoid(outputs[..., -1] - 0.5) - 0.05, 0, 1)
    return Reading(outputs[..., :-2], jnp.minimum(radii, RADII[-1]), kept)
