"""The network that weighs each pixel in the reaction term. `training/outliers.py` makes its parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from nlrd_jax._numerics import banks, blocks, spectral, stencils, wiener
from nlrd_jax._numerics.shapes import Field, Scalar, Symbol
from nlrd_jax._outliers.residuals import WIENER_WEIGHTS, inpainted, residual

Parameters = dict[str, Array]
Layer = Float[Array, "_rows _columns _channels"]

_FEATURES, _CONDITIONS, _FINE, _COARSE, _HEAD = 10, 4, 24, 32, 8
SHAPES = {
    "conditions": (_CONDITIONS, _FINE + _COARSE + _HEAD + 2),
    "fine_in": (4 * _FEATURES, _FINE),
    "fine": (2, 9 * _FINE, _FINE),
    "down": (4 * _FINE, _COARSE),
    "coarse": (3, 9 * _COARSE, _COARSE),
    "context": (2, 2 * _COARSE, _COARSE),
    "up": (_COARSE, 4 * _FINE),
    "fine_out": (_FINE, 4 * _HEAD),
    "pixel_in": (_FEATURES, _HEAD),
    "pixel_out": (_HEAD, 2),
}
# A probability this near to 0 or 1 counts as certain, so that a sound pixel is left exactly as it is.
_CERTAIN = 0.08


class Logits(NamedTuple):
    """The log odds that the blur does not explain a pixel, and that it should come back as it is."""

    outlier: Field
    kept: Field


def share(logit: Field) -> Field:
    """A sigmoid that reaches 0 and 1."""
    return jnp.clip((jax.nn.sigmoid(logit) - _CERTAIN) / (1 - 2 * _CERTAIN), 0, 1)


def _folded(x: Layer) -> Layer:
    """Each 2 × 2 pixels as the channels of one."""
    rows, columns = x.shape[0] // 2, x.shape[1] // 2
    return x.reshape(rows, 2, columns, 2, -1).transpose(0, 2, 1, 3, 4).reshape(rows, columns, -1)


def _unfolded(x: Layer) -> Layer:
    rows, columns, _ = x.shape
    return x.reshape(rows, columns, 2, 2, -1).transpose(0, 2, 1, 3, 4).reshape(2 * rows, 2 * columns, -1)


def _spread(x: Layer, distance: int) -> Layer:
    for axis in (0, 1):
        x = (jnp.roll(x, distance, axis) + x + jnp.roll(x, -distance, axis)) / 3
    return x


def _features(f: Field, guess: Field, observed: Field, outlier: Field, power: Symbol) -> Layer:
    """What is known of each pixel. `f` and `guess` are in units of the usual residual."""
    f = jnp.where(observed > 0, f, guess)
    spectrum, laplacian = spectral.fft(guess), spectral.laplacian(f)
    sharpening = laplacian * jnp.sqrt(power + 1e-12) / wiener.normal(power, WIENER_WEIGHTS[1], f)
    signed = [
        f - guess,
        *(residual(spectrum, power, weight, f) for weight in WIENER_WEIGHTS),
        stencils.diffuse(jnp.full_like(f, 0.25), f),
        spectral.ifft(spectral.times(sharpening, spectrum), f.shape) / 10,
        (f - spectral.ifft(spectral.times(jnp.exp(-8 * laplacian), spectrum), f.shape)) / 4,
    ]
    # What was drawn on a picture has no noise.
    roughness = jnp.log(stencils.gradient_energy(f) + 0.01) / 4
    return jnp.stack([*(jnp.arcsinh(x / 2) for x in signed), roughness, 1 - observed, 2 * outlier], -1)


def _conditions(power: Symbol, like: Field) -> Float[Array, " 4"]:
    """1, and the share of all frequencies that each Wiener filter recovers."""
    shares = [spectral.mean(power / wiener.normal(power, w, like), like.shape) for w in WIENER_WEIGHTS]
    return jnp.stack([jnp.ones((), like.dtype), *(jnp.log(x + 0.01) / 2 + 0.6 for x in shares)])


def _network(parameters: Parameters, features: Layer, conditions: Float[Array, " 4"]) -> Logits:
    """A U-Net on cells of 2 and 4 pixels. Running means give it a view some 130 pixels wide."""
    height, width, _ = features.shape
    x = jnp.pad(features, ((0, -height % blocks.CELL), (0, -width % blocks.CELL), (0, 0)), "wrap")
    biases = banks.mix(conditions, parameters["conditions"]).reshape(1, 1, -1)
    ends = [_FINE, _FINE + _COARSE, _FINE + _COARSE + _HEAD]
    fine_bias, coarse_bias, head_bias, bias = jnp.split(biases, ends, -1)

    fine = banks.mix(_folded(x), parameters["fine_in"]) + fine_bias
    fine += blocks.convolve(jax.nn.relu(fine), parameters["fine"][0])
    coarse = banks.mix(_folded(jax.nn.relu(fine)), parameters["down"]) + coarse_bias
    for level, weights in enumerate(parameters["coarse"]):
        coarse += blocks.convolve(jax.nn.relu(coarse), weights)
        if level < len(parameters["context"]):
            near = _spread(_spread(jax.nn.relu(coarse), 1), 2)
            coarse += banks.mix(jnp.concatenate([near, _spread(near, 4)], -1), parameters["context"][level])
    fine += _unfolded(banks.mix(jax.nn.relu(coarse), parameters["up"]))
    fine += blocks.convolve(jax.nn.relu(fine), parameters["fine"][1])
    head = _unfolded(banks.mix(jax.nn.relu(fine), parameters["fine_out"])) + head_bias
    head = jax.nn.relu(head + banks.mix(x, parameters["pixel_in"]))
    logits = (banks.mix(head, parameters["pixel_out"]) + bias - 3)[:height, :width]
    return Logits(logits[..., 0], logits[..., 1])


def assess(
    parameters: Parameters, f: Field, observed: Field, power: Symbol, usual: Scalar
) -> tuple[Logits, Logits]:
    """Two looks at a plane. An outlier rings, so the second looks past those that the first has found.

    Args:
        f: Finite, and about 0 on average.
        observed: 1 where `f` was seen, and 0 elsewhere.
        power: The squared spectrum of the kernel.
        usual: The standard deviation of the middle residual, where the blur fits.
    """
    f, conditions = jnp.clip(f / usual, -1e6, 1e6), _conditions(power, f)

    def look(outlier: Field) -> Logits:
        guess = inpainted(f, observed * (1 - outlier), power)
        return _network(parameters, _features(f, guess, observed, outlier, power), conditions)

    first = look(jnp.zeros_like(f))
    return first, look(lax.stop_gradient(observed * share(first.outlier)))
