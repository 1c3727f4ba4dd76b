"""The outlier weights of a tile.

The residual `f - K W f`, with `W` a Wiener filter, holds what the blur `K` cannot have made. It is
whitened by the noise's spectrum. Where it is only uneven, as in a JPEG, its local size is the least noise to
assume. A patch in which it stands out goes to the network. The weights are a decision about the pixels, so no
gradient goes through them.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from nlrd_jax import kernels
from nlrd_jax._apply.outliers import network, residuals
from nlrd_jax._apply.patches import Layout, Results, by_patches
from nlrd_jax._apply.stages import each, on_grid, stage, when
from nlrd_jax._capture.tone_curves import ToneCurve
from nlrd_jax._networks.layers import Parameters
from nlrd_jax._networks.weights import load
from nlrd_jax._numerics import blocks, spectral, stencils
from nlrd_jax._numerics.arrays import binned, folded, frozen, namespace, quantiles, repeated
from nlrd_jax._numerics.shapes import AnyArray, AnyBands, AnyData, AnyFlags, Field, Number, Shape, Symbol
from nlrd_jax.physics._blurs import is_undersampled, sharpest
from nlrd_jax.physics._borders import cropped, padded
from nlrd_jax.physics._operator import Operator

# Under this many pixels a side, the usual residual cannot be told from an outlier's.
_SMALLEST = 24
# Up to this many bands are a photograph's colours, which share what is drawn on them.
_COLOURS = 3
# Noise alone almost never reaches this many standard deviations, in one residual or in a local mean of them.
_STANDS_OUT, _UNEVEN = 6.5, 1.6
# Uneven noise, as of a JPEG, stays under this many standard deviations, and this share of the spread.
_GROSS, _FAINT = 2.6, 0.025
# Values are clipped to this many times their spread when the usual residual is measured.
_TAME = 2.0
# No kernel explains a picture to less than this share of its spread, however little noise it has.
_LEAST = 1e-3

Patch = Float[AnyArray, "_planes height width"]


class Outliers(NamedTuple):
    """What the blur does not explain. All are 0 for a pixel that it does.

    Attributes:
        rejected: One minus the pixel's weight in the data term.
        kept: The share of the pixel that is returned as it is, as for a caption.
        noise: The least noise to assume there, in units of `spread`.
        change: What moves the pixel to its neighbours' prediction, as far as it is rejected; likewise.
        spread: The spread of the linear intensities in each band and plane.
    """

    rejected: AnyBands
    kept: AnyBands
    noise: AnyBands
    change: AnyBands
    spread: AnyArray


def can_detect(operator: Operator, shape: Shape) -> bool:
    """With no blur, a star and a hot pixel look alike. A signal has too few neighbours to tell."""
    is_picture = operator.is_local and len(shape) > 1 and min(shape[-2:]) >= _SMALLEST
    return is_picture and not operator.has_focus and math.prod(operator.extent[-2:]) > 1


def _in_focus(kernel: AnyArray) -> AnyArray:
    """The blur of a plane: of a volume's PSF, its sharpest slice."""
    if kernel.ndim == 2:
        return kernel
    plane = kernel[kernel.max((1, 2)).argmax()]
    return plane / plane.sum()


def _power(kernel: Array, like: Field) -> Symbol:
    return spectral.abs2(spectral.transfer_function(kernel, like.shape))


def _lattice(planes: AnyArray, side: int) -> AnyArray:
    """Enough pixels of each plane for a quantile. An odd stride meets JPEG's grid in every phase."""
    return planes[:, *(slice(None, None, n // side | 1) for n in planes.shape[1:])].reshape(len(planes), -1)


@np.errstate(all="ignore")
def _standardised(bands: AnyBands, curve: ToneCurve) -> tuple[AnyBands, AnyFlags, AnyArray]:
    """The bands, at about ±1; where all are observed; and their spread."""
    xp = namespace(bands)
    seen = xp.isfinite(bands)
    bands = curve.decode(xp.where(seen, bands, 0))
    # A band with nothing in it must not hide the others.
    observed = folded(xp.logical_and, seen | ~seen.any((1, 2), keepdims=True)) & seen.any()
    sample = frozen(xp.where(_lattice(seen, 64), _lattice(bands, 64), xp.nan))
    least, low, middle, high, most = (
        xp.nan_to_num(x)[:, None, None] for x in quantiles(sample, (0, 0.1, 0.5, 0.9, 1))
    )
    spread = xp.maximum(high - low, 1e-3 * (most - least))
    spread = xp.where(spread > 0, spread, 1)
    values = ((bands - middle) / spread).astype(np.float32).clip(-1e6, 1e6)
    return xp.where(seen & observed[None], values, 0), observed, spread


@stage()
def _residuals(patch: Patch, kernel: Array, spectrum: Array) -> Patch:
    """The sizes of the finest residual and of the middle one, the signal's level, and where noise shows."""
    f, observed = patch
    power, whitening = _power(kernel, f), residuals.whitening(spectrum, f)
    guess = residuals.inpainted(f, observed, power, iterations=4)
    # A few extreme pixels would ring over the whole plane, and pass for its usual residual.
    finest, middle = (
        jnp.abs(residuals.residual(spectral.times(whitening, spectral.fft(x)), power, weight, f))
        for x, weight in zip((guess, jnp.clip(guess, -_TAME, _TAME)), residuals.WIENER_WEIGHTS, strict=False)
    )
    level = guess + stencils.diffuse(jnp.full_like(f, 0.2), guess)
    return jnp.stack([observed * finest, middle, level, jnp.where(residuals.varies(f), observed, 0)])


def _nearby(x: AnyData, observed: AnyData) -> AnyData:
    """The mean of the observed values within about five pixels. It is taken on cells, which is cheaper."""
    whole = tuple(n + -n % blocks.CELL for n in x.shape)
    total, count = (
        stencils.unfused(lambda y: blocks.spread(y, 1), binned(padded(x, whole), (blocks.CELL,) * 2))
        for x in (observed * x, observed)
    )
    return cropped(
        repeated(blocks.spread(total, 1) / (blocks.spread(count, 1) + 1e-2), blocks.CELL, 2), x.shape
    )


@np.errstate(all="ignore")
def _suspects(planes: AnyArray) -> tuple[Number, AnyArray, AnyArray]:
    """From the `_residuals`: the usual one; where there may be outliers, and uneven noise; and that noise.

    Photon noise rises with the signal, so the variance is a line through the darker pixels and the brighter.
    """
    xp = namespace(planes)
    finest, middle, levels, counted = _lattice(planes, 96)

    def mean_level(group: AnyFlags) -> Number:
        return xp.where(group, levels, 0).sum() / group.sum().astype(levels.dtype)

    is_counted = counted > 0.5
    is_bright = levels > mean_level(is_counted)
    groups = xp.stack([is_counted, is_counted & ~is_bright, is_counted & is_bright])
    usual, dark, bright = residuals.usual_size(xp.stack([middle, finest, finest]), groups)
    usual, (low, high) = xp.fmax(usual, _LEAST), map(mean_level, groups[1:])
    variance = dark**2 + xp.maximum(bright**2 - dark**2, 0) / (high - low) * (planes[2] - low)
    variance = xp.fmax(variance, usual**2)
    squares = planes[0] ** 2 / variance
    # Clipping keeps an outlier from hiding itself.
    local = _nearby(xp.minimum(squares, (2 * _GROSS) ** 2), (planes[0] > 0).astype(squares.dtype))
    exceeds, noise = (squares > _STANDS_OUT**2) | (local > _UNEVEN**2), xp.sqrt(local * variance)
    is_noise = (squares < _STANDS_OUT**2 * local) & (local < _GROSS**2) & (noise < _FAINT)
    return usual, xp.stack([exceeds & ~is_noise, exceeds]), noise[None]


def _only_unambiguous(f: Field, rejected: Field, kept: Field, trusts_points: Array) -> Patch:
    """Of the network's outliers, only constant margins and isolated bad pixels."""
    equal = sum((f == jnp.roll(f, shift, axis)).astype(jnp.int8) for axis in (0, 1) for shift in (1, -1))

    def nearby(flags: Array) -> Array:
        return stencils.box_sum(flags.astype(jnp.int8), 2)

    # A few whole numbers are often equal by chance.
    is_margin = (equal > 1) & (kept > 0.5) & (nearby(jnp.equal(equal, 4)) > 2)
    is_out = is_margin | ((rejected == 1) & (nearby(rejected > 0) < 3) & ~trusts_points)
    return jnp.stack([is_out, is_margin, jnp.zeros_like(is_out)]).astype(f.dtype)


@stage()
def _classified(
    patch: Patch, kernel: Array, spectrum: Array, usual: Array, parameters: Parameters, trusts: Array
) -> Patch:
    """`rejected`, `kept` and `noise` for a patch.

    The network was trained on well-sampled planes. `trusts` says whether thin lines, and whether single
    pixels, may instead be detail of the scene: a filament in a slice of a volume, or aliasing.
    """
    f, observed = patch
    otf, whitening = spectral.transfer_function(kernel, f.shape), residuals.whitening(spectrum, f)
    logits = network.assess(parameters, network.clipped(f, observed, usual), observed, otf, whitening, usual)
    rejected, kept = (observed * network.share(x) for x in (logits.outlier, logits.kept))
    # The tip of a constant margin has too few pixels to show that it is one.
    is_margin, moves = (rejected > 0.5) & (kept > 0.5), [(step, axis) for step in (1, -1) for axis in (0, 1)]
    joins = jnp.stack([jnp.roll(is_margin, *move) & (jnp.roll(f, *move) == f) for move in moves]).any(0)
    rejected, kept = (jnp.where(joins, observed, x) for x in (rejected, kept))
    # An outlier among those that are kept belongs to the same lettering.
    nearby = jnp.exp(-4 * spectral.laplacian(f))
    company = spectral.filtered(rejected * kept, nearby) / (spectral.filtered(rejected, nearby) + 1e-2)
    kept = jnp.maximum(kept, rejected * jnp.clip(3 * company - 0.8, 0, 1))
    noise = jnp.where(rejected < 1, observed * usual * jnp.exp(logits.noise), 0)
    unambiguous = _only_unambiguous(f, rejected, kept, trusts[1])
    return jnp.where(trusts[0] | is_undersampled(kernel), unambiguous, jnp.stack([rejected, kept, noise]))


@stage()
def _changes(bands: Patch, weights: Field, kernel: Array) -> Patch:
    power = _power(kernel, weights)
    changes = lax.map(lambda band: residuals.inpainted(band, weights, power) - band, bands)
    return jnp.where(weights[None] < 1, changes, 0)


def _in_plane(
    bands: AnyBands,
    kernel: AnyArray,
    spectrum: AnyArray,
    curve: ToneCurve,
    layout: Layout,
    trusts: np.ndarray,
) -> Outliers | None:
    """The outliers that some bands of one plane share."""
    values, observed, spread = _standardised(bands, curve)
    xp, known = namespace(values), (frozen(kernel), frozen(spectrum.astype(np.float32)))
    mean = xp.stack([folded(xp.add, frozen(values)) / len(values), observed.astype(np.float32)])
    (planes,) = by_patches(lambda x: [when(x[1].any(), _residuals, x, *known)], layout, observed, mean)
    if planes is None:
        return None
    usual, flags, noise = _suspects(planes)

    def weigh(values: Patch, mean: Patch) -> Results:
        found = _classified(mean, *known, usual, load("outliers"), trusts)
        # A pixel that is wholly rejected is unobserved, and needs no other value.
        is_partly = ((found[0] > 0) & (found[0] < 1)).any()
        return found, when(is_partly, _changes, values, mean[1] * (1 - found[0]), kernel)

    def in_patch(
        values: Patch, mean: Patch, flags: Bool[AnyArray, "2 height width"], noise: Patch
    ) -> Results:
        is_suspect, is_uneven = flags[0].any(), flags[1].any()
        weighed = when(is_suspect, weigh, values, mean) or (None, None)
        return *weighed, when(is_uneven & ~is_suspect, lambda: noise)

    results = when(flags.any(), by_patches, in_patch, layout, observed, values, mean, flags, noise)
    if results is None:
        return None
    found, changes, uneven = (
        xp.zeros((n, *layout.shape), np.float32) if x is None else x
        for x, n in zip(results, (3, len(bands), 1), strict=True)
    )
    shared = (xp.broadcast_to(x, bands.shape) for x in (found[:1], found[1:2], found[2:] + uneven))
    return Outliers(*shared, changes, spread)  # type: ignore[call-arg]


def find_outliers(
    bands: AnyBands, operator: Operator, curve: ToneCurve, spectrum: AnyArray
) -> Outliers | None:
    """Weigh the pixels of bands on a periodic grid, with NaN in their gaps. A volume goes plane by plane.

    Args:
        spectrum: That of the noise in a plane.

    Returns:
        None if it is known that nothing is suspect.
    """
    xp, (count, *depth), plane = namespace(bands, operator, spectrum), bands.shape[:-2], bands.shape[-2:]
    together = count if count <= _COLOURS and operator.mixes_channels else 1
    blurs = [
        kernels.gaussian(1.0) if operator.scale > 1 else _in_focus(sharpest(own.blurs))
        for own in ([operator] if operator.mixes_channels else operator.channels(count))
    ]
    layout = Layout.of(plane, max(blur.shape for blur in blurs))
    blurs = xp.stack([on_grid(blur, layout.grid) for blur in blurs]).astype(np.float32)
    trusts = np.array([operator.scale > 1 or bool(depth), operator.scale > 1])
    groups = bands.reshape(count // together, together, -1, *plane).swapaxes(1, 2)
    blurs = xp.broadcast_to(blurs, (len(groups), *blurs.shape[1:]))

    def in_group(planes: AnyArray, kernel: AnyArray) -> Outliers | None:
        return each(
            functools.partial(
                _in_plane, kernel=kernel, spectrum=spectrum, curve=curve, layout=layout, trusts=trusts
            ),
            planes,
        )

    found = each(in_group, groups, blurs)
    return jax.tree.map(lambda x: x.swapaxes(1, 2).reshape(count, *depth, *x.shape[-2:]), found)  # type: ignore[no-any-return]
