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
from jaxtyping import Float

from nlrd_jax import kernels
from nlrd_jax._apply.outliers import network, residuals
from nlrd_jax._apply.patches import Layout, Patches
from nlrd_jax._apply.stages import each, on_grid, stage, when
from nlrd_jax._capture.tone_curves import ToneCurve
from nlrd_jax._networks.layers import Parameters
from nlrd_jax._networks.weights import load
from nlrd_jax._numerics import blocks, spectral, stencils
from nlrd_jax._numerics.arrays import namespace, quantiles, repeated
from nlrd_jax._numerics.shapes import AnyArray, AnyBands, Field, Shape, Symbol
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


def _lattice(planes: Array, side: int) -> Array:
    """Enough pixels of each plane for a quantile. An odd stride meets JPEG's grid in every phase."""
    return planes[:, *(slice(None, None, n // side | 1) for n in planes.shape[1:])].reshape(len(planes), -1)


@stage("layout", double=True)
def _standardised(
    bands: AnyBands, curve: ToneCurve, layout: Layout
) -> tuple[Patches, AnyArray, AnyArray, AnyArray]:
    """The patches; the bands, at about ±1; their mean and where all are observed; and their spread."""
    seen = jnp.isfinite(bands)
    bands = curve.decode(jnp.where(seen, bands, 0))
    # A band with nothing in it must not hide the others.
    observed = (seen | ~seen.any((1, 2), keepdims=True)).all(0) & seen.any(0)
    sample = _lattice(lax.stop_gradient(jnp.where(seen, bands, jnp.nan)), 64)
    least, low, middle, high, most = (
        jnp.nan_to_num(x)[:, None, None] for x in quantiles(sample, (0, 0.1, 0.5, 0.9, 1))
    )
    spread = jnp.maximum(high - low, 1e-3 * (most - least))
    spread = jnp.where(spread > 0, spread, 1)
    values = (jnp.where(seen & observed[None], bands, middle) - middle) / spread
    values, patches = jnp.clip(values, -1e6, 1e6).astype(jnp.float32), Patches.of(observed, layout)
    mean = jnp.stack([lax.stop_gradient(values).mean(0), observed.astype(jnp.float32)])
    return patches, patches.cut(values, layout), patches.cut(mean, layout), spread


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


def _nearby(x: Field, observed: Field) -> Field:
    """The mean of the observed values within about five pixels. It is taken on cells, which is cheaper."""
    cells = [-(-n // blocks.CELL) for n in x.shape]
    sums = padded(jnp.stack([observed * x, observed]), tuple(blocks.CELL * n for n in cells))
    sums = sums.reshape(2, cells[0], blocks.CELL, cells[1], blocks.CELL).mean((2, 4)).transpose(1, 2, 0)
    sums = blocks.spread(stencils.unfused(lambda y: blocks.spread(y, 1), sums), 1)
    return cropped(repeated(sums[..., 0] / (sums[..., 1] + 1e-2), blocks.CELL, 2), x.shape)


@stage("layout")
def _suspects(patches: Patches, stack: AnyArray, layout: Layout) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The plane's usual residual, the patches that may hold outliers, and the noise in other uneven ones.

    Photon noise rises with the signal, so the variance is a line through the darker pixels and the brighter.
    """
    planes = patches.joined(stack, layout)
    finest, middle, levels, counted = _lattice(planes, 96)
    is_counted = counted > 0.5
    is_bright = levels > jnp.mean(levels, where=is_counted)
    groups = jnp.stack([is_counted, is_counted & ~is_bright, is_counted & is_bright])
    usual, dark, bright = residuals.usual_size(jnp.stack([middle, finest, finest]), groups)
    usual, (low, high) = jnp.fmax(usual, _LEAST), (jnp.mean(levels, where=group) for group in groups[1:])
    variance = dark**2 + jnp.maximum(bright**2 - dark**2, 0) / (high - low) * (planes[2] - low)
    variance = jnp.fmax(variance, usual**2)
    squares = planes[0] ** 2 / variance
    # Clipping keeps an outlier from hiding itself.
    local = _nearby(jnp.minimum(squares, (2 * _GROSS) ** 2), (planes[0] > 0).astype(squares.dtype))
    exceeds = (squares > _STANDS_OUT**2) | (local > _UNEVEN**2)
    is_noise = (squares < _STANDS_OUT**2 * local) & (local < jnp.minimum(_GROSS**2, _FAINT**2 / variance))
    flags = [exceeds & ~is_noise, exceeds]
    is_suspect, is_uneven = patches.cut(jnp.stack(flags), layout).any((2, 3)).T
    chosen = (is_uneven & ~is_suspect).astype(local.dtype)[:, None, None, None]
    share = patches.joined(jnp.broadcast_to(chosen, (len(chosen), 1, *layout.grid)), layout)
    return usual, is_suspect, share * jnp.sqrt(local * variance)[None]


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


@stage("layout")
def _joined(patches: Patches, stack: AnyArray, layout: Layout) -> AnyArray:
    return patches.joined(stack, layout)


def _in_plane(
    bands: AnyBands,
    kernel: AnyArray,
    spectrum: AnyArray,
    curve: ToneCurve,
    layout: Layout,
    trusts: np.ndarray,
) -> Outliers | None:
    """The outliers that some bands of one plane share."""
    patches, values, means, spread = _standardised(bands, curve, layout)
    frozen = [
        lax.stop_gradient(x) if isinstance(x, Array) else x for x in (kernel, spectrum.astype(np.float32))
    ]

    def weigh(values: Patch, mean: Patch, usual: AnyArray) -> AnyArray:
        found = _classified(mean, *frozen, usual, load("outliers"), trusts)
        # A pixel that is wholly rejected is unobserved, and needs no other value.
        is_partly = ((found[0] > 0) & (found[0] < 1)).any()
        changes = when(is_partly, _changes, values, mean[1] * (1 - found[0]), kernel)
        return namespace(found).concatenate([found, 0 * values if changes is None else changes])

    if (stack := each(lambda mean: when(mean[1].any(), _residuals, mean, *frozen), means)) is None:
        return None
    usual, is_suspect, uneven = _suspects(patches, stack, layout)
    stack = each(lambda flag, *x: when(flag, weigh, *x, usual), is_suspect, values, means)
    if stack is None:
        zeros = np.zeros(bands.shape, np.float32)
        return Outliers(zeros, zeros, zeros + uneven, zeros, spread) if uneven.any() else None
    planes = _joined(patches, stack, layout)
    rejected, kept, noise = (planes[i : i + 1].repeat(len(bands), 0) for i in range(3))
    return Outliers(rejected, kept, noise + uneven, planes[3:], spread)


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
