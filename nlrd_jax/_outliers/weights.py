"""How far each pixel is trusted. It runs on NumPy's arrays and on JAX's."""

import functools
from importlib import resources
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlrd_jax._numerics import spectral, stencils
from nlrd_jax._numerics.arrays import namespace
from nlrd_jax._numerics.compiling import quick_jit
from nlrd_jax._numerics.shapes import AnyArray, AnyBands, AnyData, Field, Scalar, Symbol
from nlrd_jax._outliers import network, residuals
from nlrd_jax._support import archive

# The network looks only at a plane in which one residual, or those of a block, reach this many standard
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


@functools.cache
def shipped() -> dict[str, np.ndarray]:
    with resources.as_file(resources.files(__package__) / "outliers.npz") as path:
        return archive.read(path, "network", 1)[1]


def _power(kernel: Array, like: Field) -> Symbol:
    return spectral.abs2(spectral.transfer_function(kernel, like.shape))


def _sample(x: Field) -> Array:
    """Enough pixels for a quantile. An odd stride meets JPEG's grid in every phase."""
    return x[tuple(slice(None, None, n // _SAMPLED | 1) for n in x.shape)].ravel()


def _expected(size: Field, level: Field, counted: Field, usual: Scalar) -> Field:
    """The standard deviation of a residual at each pixel, since photon noise rises with the light.

    The variance is a line through the darker pixels and the brighter. A fault could fill any smaller group.
    """
    sizes, levels, is_counted = _sample(size), _sample(level), _sample(counted) > 0
    is_bright = levels > jnp.mean(levels, where=is_counted)
    groups = is_counted & ~is_bright, is_counted & is_bright
    dark, bright = (residuals.usual_size(sizes, group.astype(size.dtype)) ** 2 for group in groups)
    low, high = (jnp.mean(levels, where=group) for group in groups)
    variance = dark + jnp.maximum(bright - dark, 0) * (level - low) / (high - low)
    return jnp.sqrt(jnp.fmax(variance, usual**2))


class _Look(NamedTuple):
    """The usual residual of a plane, and whether noise alone cannot explain them all."""

    usual: Scalar
    is_suspect: Array


@quick_jit
def _first_look(f: Field, observed: Field, kernel: Array) -> _Look:
    power = _power(kernel, f)
    guess = residuals.inpainted(f, observed, power, iterations=4)
    counted = observed * residuals.varies(f).astype(f.dtype)
    # A few wild pixels would ring over the whole plane, and pass for its usual residual.
    finest, middle = (
        jnp.abs(residuals.residual(spectral.fft(x), power, weight, f))
        for x, weight in zip((guess, jnp.clip(guess, -_TAME, _TAME)), residuals.WIENER_WEIGHTS, strict=False)
    )
    # Pixels that were never noisy still have float32's rounding.
    usual = jnp.fmax(residuals.usual_size(_sample(middle), _sample(counted)), 1e-4)
    level = guess + stencils.diffuse(jnp.full_like(f, 0.2), guess)
    sizes = observed * finest / _expected(finest, level, counted, usual)
    rows, columns = (n // _BLOCK for n in f.shape)
    blocks = sizes[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK)
    return _Look(usual, (jnp.max(sizes) > _STANDS_OUT) | (jnp.max(jnp.mean(blocks**2, (1, 3))) > _UNEVEN**2))


@quick_jit
def _shares(
    parameters: network.Parameters, f: Field, observed: Field, kernel: Array, usual: Scalar
) -> tuple[Field, Field, Field]:
    f = network.clipped(f, observed, usual)
    logits = network.assess(parameters, f, observed, spectral.transfer_function(kernel, f.shape), usual)
    outlier, kept = (observed * network.share(x) for x in (logits.outlier, logits.kept))
    # An outlier among those that are kept belongs to the same lettering.
    nearby = jnp.exp(-4 * spectral.laplacian(f))
    company = spectral.filtered(outlier * kept, nearby) / (spectral.filtered(outlier, nearby) + 1e-2)
    kept = jnp.maximum(kept, outlier * jnp.clip(3 * company - 0.8, 0, 1))
    return 1 - outlier, kept, jnp.where(outlier < 1, observed * usual * jnp.exp(logits.noise), 0)


@quick_jit
def _changes(bands: AnyBands, weights: Field, kernel: Array) -> AnyBands:
    power = _power(kernel, weights)
    return lax.map(lambda band: residuals.inpainted(band, weights, power) - band, bands)


def trust(bands: AnyBands, observed: AnyData, kernel: AnyArray) -> Trust | None:
    """Weigh bands that share their faults. In NumPy it is None if nothing is suspect.

    Args:
        bands: On a periodic grid, with 0 in their gaps, and with ordinary values of about ±1.
        observed: 1 where all of them were seen, and 0 elsewhere.
    """
    xp, f = namespace(bands), bands.mean(0)
    # The weights are a decision about the pixels, so no gradient goes through them.
    frozen = (f, observed, kernel) if xp is np else lax.stop_gradient((f, observed, kernel))
    look = _first_look(*frozen)

    def weighed() -> Trust:
        parameters = jax.tree.map(lambda x: x.astype(f.dtype), shipped())
        weights, kept, noise = map(xp.asarray, _shares(parameters, *frozen, look.usual))
        is_partial = (weights > 0) & (weights < 1)
        changes = (
            xp.asarray(_changes(bands, weights * observed, kernel))
            if xp is jnp or is_partial.any()
            else 0 * bands
        )
        return Trust(weights, kept, noise, xp.where(is_partial[None], changes, 0))

    if xp is np:
        return weighed() if look.is_suspect else None
    sound = Trust(jnp.ones_like(f), jnp.zeros_like(f), jnp.zeros_like(f), jnp.zeros_like(bands))
    return lax.cond(look.is_suspect, weighed, lambda: sound)
