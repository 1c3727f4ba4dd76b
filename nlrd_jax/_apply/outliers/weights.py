"""How far each pixel is trusted. It runs on NumPy's arrays and on JAX's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from nlrd_jax import kernels
from nlrd_jax._apply.outliers import network, residuals
from nlrd_jax._apply.patches import Patches
from nlrd_jax._networks.weights import load
from nlrd_jax._numerics import spectral, stencils
from nlrd_jax._numerics.arrays import namespace, repeated
from nlrd_jax._numerics.compiling import paired_jit
from nlrd_jax._numerics.shapes import AnyArray, AnyBands, AnyData, AnyFlags, Field, Number, Scalar, Symbol
from nlrd_jax.physics._borders import padded

# The network looks only at a patch in which one residual, or those of a block, reach this many standard
# deviations. Noise alone all but never does.
_STANDS_OUT, _UNEVEN = 6.5, 1.6
_SAMPLED, _BLOCK = 96, 16
_TAME = 2.0  # times the spread of ordinary values


class Trust(NamedTuple):
    """What the blur explains of some bands.

    Attributes:
        weights: How much each pixel counts in the reaction term, from 0 to 1.
        kept: The share of each pixel that comes back as it is.
        noise: The least noise to assume at each pixel, in the mean of the bands.
        change: What moves each band to the others' prediction, as far as its pixels lack weight.
    """

    weights: AnyData
    kept: AnyData
    noise: AnyData
    change: AnyBands


def _power(kernel: Array, like: Field) -> Symbol:
    return spectral.abs2(spectral.transfer_function(kernel, like.shape))


def _sample(x: AnyArray) -> AnyArray:
    """Enough pixels for a quantile. An odd stride meets JPEG's grid in every phase."""
    return x[tuple(slice(None, None, n // _SAMPLED | 1) for n in x.shape)].ravel()


def _expected(size: AnyData, level: AnyData, is_counted: AnyFlags, usual: Number) -> AnyData:
    """The standard deviation of a residual at each pixel, since photon noise rises with the light.

    The variance is a line through the darker pixels and the brighter. A fault could fill any smaller group.
    """
    xp, (sizes, levels, counted) = namespace(size), map(_sample, (size, level, is_counted))

    def mean_level(group: AnyArray) -> Number:
        return xp.sum(levels, where=group) / xp.sum(group, dtype=size.dtype)

    is_bright = levels > mean_level(counted)
    groups = counted & ~is_bright, counted & is_bright
    dark, bright = (residuals.usual_size(sizes, group) ** 2 for group in groups)
    low, high = map(mean_level, groups)
    variance = dark + xp.maximum(bright - dark, 0) / (high - low) * (level - low)
    return xp.sqrt(xp.fmax(variance, usual**2))


@paired_jit
def _residuals(f: Field, observed: Field, kernel: Array) -> Float[Array, "3 height width"]:
    """The sizes of the finest residual and of the middle one, and the level of the light."""
    power = _power(kernel, f)
    guess = residuals.inpainted(f, observed, power, iterations=4)
    # A few wild pixels would ring over the whole plane, and pass for its usual residual.
    finest, middle = (
        jnp.abs(residuals.residual(spectral.fft(x), power, weight, f))
        for x, weight in zip((guess, jnp.clip(guess, -_TAME, _TAME)), residuals.WIENER_WEIGHTS, strict=False)
    )
    return jnp.stack([finest, middle, guess + stencils.diffuse(jnp.full_like(f, 0.2), guess)])


def _first_look(f: AnyData, observed: AnyData, kernel: AnyArray, patches: Patches) -> tuple[Number, AnyFlags]:
    """The usual residual of a plane, and the pixels whose residuals noise alone cannot explain."""
    xp, is_seen = namespace(f), observed > 0
    finest, middle, level = patches.map(lambda *x: _residuals(*x, kernel), 3, is_seen, f, observed)
    is_counted = is_seen & residuals.varies(f)
    # A plane may have no pixel that counts, and those that were never noisy still have float32's rounding.
    with np.errstate(all="ignore"):
        usual = xp.fmax(residuals.usual_size(_sample(middle), _sample(is_counted)), 1e-4)
        sizes = observed * finest / _expected(finest, level, is_counted, usual)
        rows, columns = (n // _BLOCK for n in f.shape)
        blocks = sizes[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK)
        is_uneven = xp.mean(blocks**2, (1, 3)) > _UNEVEN**2
    return usual, (sizes > _STANDS_OUT) | padded(repeated(is_uneven, _BLOCK, 2), f.shape)


@paired_jit
def _shares(
    f: Field, observed: Field, kernel: Array, usual: Scalar, parameters: network.Parameters
) -> Float[Array, "3 height width"]:
    """The share of each pixel that is an outlier, the share that is kept, and its least noise."""
    f = network.clipped(f, observed, usual)
    logits = network.assess(parameters, f, observed, spectral.transfer_function(kernel, f.shape), usual)
    outlier, kept = (observed * network.share(x) for x in (logits.outlier, logits.kept))
    # An outlier among those that are kept belongs to the same lettering.
    nearby = jnp.exp(-4 * spectral.laplacian(f))
    company = spectral.filtered(outlier * kept, nearby) / (spectral.filtered(outlier, nearby) + 1e-2)
    kept = jnp.maximum(kept, outlier * jnp.clip(3 * company - 0.8, 0, 1))
    return jnp.stack([outlier, kept, jnp.where(outlier < 1, observed * usual * jnp.exp(logits.noise), 0)])


@paired_jit
def _changes(bands: AnyBands, weights: Field, kernel: Array) -> AnyBands:
    power = _power(kernel, weights)
    return lax.map(lambda band: residuals.inpainted(band, weights, power) - band, bands)


def trust(bands: AnyBands, observed: AnyData, kernel: AnyArray) -> Trust | None:
    """Weigh bands that share their faults. In NumPy it is None if nothing is suspect.

    Args:
        bands: On a periodic grid, with 0 in their gaps, and with ordinary values of about ±1.
        observed: 1 where all of them were seen, and 0 elsewhere.
    """
    xp, f, patches = namespace(bands), bands.mean(0), Patches.of(observed > 0, kernel.shape)
    kernel = kernels.embedded(np.asarray(kernel), patches.grid) if xp is np else kernel
    # The weights are a decision about the pixels, so no gradient goes through them.
    f, frozen = (f, kernel) if xp is np else lax.stop_gradient((f, kernel))
    usual, is_suspect = _first_look(f, observed, frozen, patches)
    if xp is np and not is_suspect.any():
        return None
    known = frozen, xp.asarray(usual, f.dtype), jax.tree.map(lambda x: x.astype(f.dtype), load("outliers"))
    outlier, kept, noise = patches.map(lambda *x: _shares(*x, *known), 3, is_suspect, f, observed)
    weights = 1 - outlier
    is_partial = (weights > 0) & (weights < 1)
    changes = patches.map(lambda *x: _changes(*x, kernel), len(bands), is_partial, bands, weights * observed)
    return Trust(weights, kept, noise, xp.where(is_partial[None], changes, 0))
