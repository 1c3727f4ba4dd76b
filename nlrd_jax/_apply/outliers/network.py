"""The network that weighs each pixel in the reaction term. `training/outliers.py` makes its parameters."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from nlrd_jax._apply.outliers.features import CONDITIONS, FEATURES, conditions, features
from nlrd_jax._apply.outliers.residuals import inpainted
from nlrd_jax._networks.layers import Parameters, context_block, downsample, residual_block, upsample
from nlrd_jax._numerics import banks, blocks, spectral
from nlrd_jax._numerics.shapes import AnyArray, Field, Scalar, Spectrum, Symbol

_FINE, _COARSE, _HEAD = 24, 32, 12
SHAPES = {
    "conditions": (CONDITIONS, _FINE + _COARSE + _HEAD + 3),
    "fine_in": (4 * FEATURES, _FINE),
    "fine": (2, 9 * _FINE, _FINE),
    "down": (4 * _FINE, _COARSE),
    "coarse": (3, 9 * _COARSE, _COARSE),
    "context": (2, 2 * _COARSE, _COARSE),
    "up": (_COARSE, 4 * _FINE),
    "fine_out": (_FINE, 4 * _HEAD),
    "pixel_in": (FEATURES, _HEAD),
    "pixel_out": (_HEAD, 3),
}
# A probability this near to 0 or 1 counts as certain, so that a valid pixel is left exactly as it is.
_CERTAIN = 0.08
_HIGHEST = 300.0  # usual residuals


class Logits(NamedTuple):
    """What the network says of each pixel.

    Attributes:
        outlier: The log odds that the blur does not explain it.
        kept: The log odds that it should come back as it is.
        noise: The logarithm of the least noise to assume there, in units of the usual residual.
    """

    outlier: Field
    kept: Field
    noise: Field


def share(logit: Field) -> Field:
    """A sigmoid that reaches 0 and 1."""
    return jnp.clip((jax.nn.sigmoid(logit) - _CERTAIN) / (1 - 2 * _CERTAIN), 0, 1)


def soft_maximum(stated: AnyArray, least: AnyArray) -> AnyArray:
    """The greater of two variances, rounded off so that a gradient reaches both."""
    ratio = (least / stated).clip(max=1e6)
    # XLA does not vectorise its cube root.
    return stated * jnp.exp(jnp.log(1 + ratio * ratio * ratio) / 3)


def _network(
    parameters: Parameters,
    planes: Float[Array, "features height width"],
    of_kernel: Float[Array, " conditions"],
) -> Logits:
    """A U-Net on cells of 2 and 4 pixels. Running means give it a view some 130 pixels wide."""
    _, height, width = planes.shape
    planes = jnp.pad(planes, ((0, 0), (0, -height % blocks.CELL), (0, -width % blocks.CELL)), "wrap")
    x = blocks.halved(jnp.moveaxis(planes, 0, -1))
    biases = banks.mix(of_kernel, parameters["conditions"]).reshape(1, 1, -1)
    ends = [_FINE, _FINE + _COARSE, _FINE + _COARSE + _HEAD]
    fine_bias, coarse_bias, head_bias, bias = jnp.split(biases, ends, -1)

    fine = banks.mix(x, parameters["fine_in"]) + fine_bias
    fine = residual_block(fine, parameters["fine"][0])
    coarse = downsample(fine, parameters["down"]) + coarse_bias
    for level, weights in enumerate(parameters["coarse"]):
        coarse = residual_block(coarse, weights)
        if level < len(parameters["context"]):
            near = blocks.spread(blocks.spread(jax.nn.relu(coarse), 1), 2)
            coarse = context_block(coarse, near, 4, parameters["context"][level])
    fine = residual_block(fine + upsample(coarse, parameters["up"]), parameters["fine"][1])
    # Four pixels at a time take more products, but spare moving each of their channels.
    pixel_in, pixel_out = (
        jnp.kron(jnp.eye(4, dtype=x.dtype), parameters[n]) for n in ("pixel_in", "pixel_out")
    )
    head = banks.mix(jax.nn.relu(fine), parameters["fine_out"]) + banks.mix(x, pixel_in)
    head = jax.nn.relu(head + jnp.tile(head_bias, 4))
    logits = (blocks.doubled(banks.mix(head, pixel_out)) + bias)[:height, :width]
    return Logits(logits[..., 0] - 3, logits[..., 1] - 3, 6 * jnp.tanh(logits[..., 2] / 12))


def clipped(f: Field, observed: Field, usual: Scalar) -> Field:
    """A plane with its brightest points cut off, since beyond that their height tells nothing."""
    sizes = jnp.minimum(jnp.abs(f), _HIGHEST * usual)
    limit = jnp.maximum(_HIGHEST * usual, 12 * jnp.mean(sizes, where=observed > 0))
    return jnp.clip(f, -limit, limit)


def _look(
    parameters: Parameters, f: Field, observed: Field, otf: Spectrum, whitening: Symbol, outlier: Field
) -> tuple[Field, Logits]:
    guess = inpainted(f, observed * (1 - outlier), spectral.abs2(otf))
    logits = _network(
        parameters, features(f, guess, observed, outlier, otf, whitening), conditions(otf, whitening, f)
    )
    return lax.stop_gradient(observed * share(logits.outlier)), logits


def both_looks(
    parameters: Parameters, f: Field, observed: Field, otf: Spectrum, whitening: Symbol, usual: Scalar
) -> tuple[Logits, Logits]:
    """Two looks at a plane. An outlier rings, so the second looks past those that the first has found.

    Args:
        f: Finite, and about 0 on average.
        observed: 1 where `f` was seen, and 0 elsewhere.
        otf: The spectrum of the kernel.
        whitening: The filter that makes the noise white.
        usual: The standard deviation of the whitened middle residual, where the blur fits.
    """
    look = functools.partial(_look, parameters, jnp.clip(f / usual, -1e6, 1e6), observed, otf, whitening)
    outlier, first = look(jnp.zeros_like(f))
    return first, look(outlier)[1]


def assess(
    parameters: Parameters, f: Field, observed: Field, otf: Spectrum, whitening: Symbol, usual: Scalar
) -> Logits:
    """The second of `both_looks`, or the first if that finds nothing. A loop compiles in half the time."""
    look = functools.partial(_look, parameters, jnp.clip(f / usual, -1e6, 1e6), observed, otf, whitening)
    zeros = jnp.zeros_like(f)
    return lax.while_loop(
        lambda now: (now[0] == 0) | ((now[0] == 1) & (now[1].max() > 0.5)),
        lambda now: (now[0] + 1, *look(now[1])),
        (0, zeros, Logits(zeros, zeros, zeros)),
    )[2]
