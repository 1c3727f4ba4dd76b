"""Leaving out the pixels of a tile that the blur does not explain. It runs on NumPy's arrays and on JAX's."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from nlrd_jax import kernels
from nlrd_jax._apply.outliers.weights import trust
from nlrd_jax._numerics.arrays import along_bands, namespace
from nlrd_jax._numerics.shapes import AnyArray, AnyBands, Shape
from nlrd_jax.physics._blurs import is_undersampled
from nlrd_jax.physics._operator import Operator, regridding

# Under this many pixels a side, the usual residual cannot be told from an outlier's.
_SMALLEST = 24
# Up to this many bands are a photograph's colours, which share what is drawn on them.
_COLOURS = 3


class Screened(NamedTuple):
    """Bands without their outliers.

    Attributes:
        light: The values, moved as far as they lack weight, and NaN where they have none.
        weights: How much each value counts, from 0 to 1. None if all count fully.
        kept: The share of each value that comes back as it was.
        noise: The least noise to assume in each value.
    """

    light: AnyBands
    weights: AnyBands | None = None
    kept: AnyBands | None = None
    noise: AnyBands | None = None

    def sparing(self, where: AnyArray, light: AnyBands) -> "Screened":
        """With these pixels of the original `light` fully trusted."""
        trusted = Screened(light, np.ones(()), np.zeros(()), np.zeros(()))
        return jax.tree.map(lambda x, y: np.asarray(np.where(where, x, y), y.dtype), trusted, self)

    def keeping(self, share: AnyArray | None) -> "Screened":
        """Itself, if an operator that has a focus keeps this share of each pixel."""
        if share is None:
            return self
        xp = namespace(self.light, share)
        return self._replace(kept=xp.where(xp.isfinite(self.light), share[None].astype(self.light.dtype), 0))

    def put_back(self, result: AnyBands, original: AnyBands, operator: Operator) -> AnyBands:
        """A result on the image's grid, with what is kept of the original."""
        if self.kept is None:
            return result
        xp, axes = namespace(result), tuple(range(1, result.ndim))
        kept, original = (
            regridding(operator).nearest(x, axes) for x in (self.kept, xp.where(self.kept > 0, original, 0))
        )
        return xp.where(kept == 1, original, result + kept * (original - result))


def _kernel(operator: Operator) -> AnyArray:
    """The mildest blur that any plane of the data has been through."""
    xp = namespace(operator)
    blurs = kernels.gaussian(1.0)[None] if operator.scale > 1 else xp.stack(operator.blurs)
    kernel = blurs[(blurs**2).reshape(len(blurs), -1).sum(1).argmax()]
    if kernel.ndim == 3:
        kernel = kernel[kernel.max((1, 2)).argmax()]
        kernel = kernel / kernel.sum()
    return xp.asarray(kernel)


class _Doubts(NamedTuple):
    """What the scene itself may hold, unknown to a network that was trained on blurred planes.

    Between coarse samples, any detail is sharp. In a slice of a volume, a filament can pass for a bad line.
    """

    points: bool
    lines: bool


def _plainest(light: AnyBands, weights: AnyBands, kept: AnyBands, spares_points: bool) -> Screened:
    """Without only the constant margins, and the bad pixels that stand alone."""
    xp = namespace(light)
    alike = sum(
        (light == xp.roll(light, shift, axis)).astype(np.int8) for axis in (1, 2) for shift in (1, -1)
    )

    def nearby(flags: AnyArray) -> AnyArray:
        counts = flags.astype(np.int8)
        for axis in (1, 2):
            counts = sum((xp.roll(counts, shift, axis) for shift in (-2, -1, 1, 2)), counts)
        return counts

    # A few whole numbers are often equal by chance.
    is_margin = (alike > 1) & (kept > 0.5) & (nearby(xp.equal(alike, 4)) > 2)
    is_out = is_margin | ((weights == 0) & (nearby(weights < 1) < 3) & (not spares_points))
    kept = is_margin.astype(kept.dtype)
    return Screened(xp.where(is_out, xp.nan, light), (~is_out).astype(kept.dtype), kept, 0 * kept)


def _planes(light: AnyBands, kernel: AnyArray, doubts: _Doubts) -> Screened:
    xp, seen = namespace(light), namespace(light).isfinite(light)
    # A band with nothing in it must not hide the others.
    has_data = seen.any((1, 2))
    observed = (seen | ~along_bands(has_data, seen)).all(0) & seen.any(0)
    sample = light[:, :: light.shape[1] // 64 | 1, :: light.shape[2] // 64 | 1]
    sample = xp.where(xp.isfinite(sample).any((1, 2), keepdims=True), sample, 0)
    quantiles = xp.nanquantile(sample, xp.asarray([0, 0.1, 0.5, 0.9, 1], light.dtype), (1, 2), keepdims=True)
    least, low, middle, high, most = quantiles if xp is np else lax.stop_gradient(quantiles)
    spread = xp.maximum(high - low, 1e-3 * (most - least))
    spread = xp.where(spread > 0, spread, 1)
    bands = xp.clip((xp.where(seen & observed[None], light, middle) - middle) / spread, -1e6, 1e6)
    bands = bands.astype(np.float32) if xp is np else bands
    found = trust(bands, observed.astype(bands.dtype), kernel.astype(bands.dtype))
    if found is None:
        return Screened(light)
    weights, kept = (xp.broadcast_to(x, light.shape) for x in (found.weights, found.kept))
    if doubts.lines or (xp is np and is_undersampled(kernel)):
        return _plainest(light, weights, kept, doubts.points)
    moved = xp.where(weights > 0, light + spread * found.change, xp.nan)
    weighed = Screened(moved, weights, xp.where(seen, kept, 0), spread * found.noise[None])
    if xp is np:
        return weighed
    plainest = _plainest(light, weights, kept, doubts.points)
    return jax.tree.map(lambda a, b: jnp.where(is_undersampled(kernel), a, b), plainest, weighed)


def _together(parts: list[Screened], axis: int) -> Screened:
    xp = namespace(parts)
    if len(parts) == 1:
        return parts[0]
    light = xp.concatenate([part.light for part in parts], axis)
    if all(part.weights is None for part in parts):
        return Screened(light)

    def whole(part: Screened) -> Screened:
        zeros = xp.zeros(part.light.shape, np.float32)
        return Screened(part.light, zeros + 1, zeros, zeros) if part.weights is None else part

    return Screened(*(xp.concatenate(each, axis) for each in zip(*map(whole, parts), strict=True)))


def can_screen(operator: Operator, shape: Shape) -> bool:
    """With no blur, a star and a hot pixel look alike. A signal has too few neighbours to tell."""
    is_picture = operator.is_local and len(shape) > 1 and min(shape[-2:]) >= _SMALLEST
    return is_picture and not operator.has_focus and math.prod(operator.extent[-2:]) > 1


def screen(light: AnyBands, operator: Operator) -> Screened:
    """Weigh the pixels of bands on a periodic grid, with NaN in their gaps. A volume goes plane by plane."""
    kernel, count = _kernel(operator), len(light)
    step, xp = count if count <= _COLOURS and operator.mixes_channels else 1, namespace(light)

    doubts = _Doubts(points=operator.scale > 1, lines=operator.scale > 1 or light.ndim > 3)

    def planes(bands: AnyArray) -> Screened:
        return _together([_planes(bands[i : i + step], kernel, doubts) for i in range(0, count, step)], 0)

    if light.ndim == 3:
        return planes(light)
    if xp is jnp:
        return Screened(*(jnp.moveaxis(x, 0, 1) for x in lax.map(planes, jnp.moveaxis(light, 1, 0))))
    each = [planes(light[:, depth]) for depth in range(light.shape[1])]
    return _together(jax.tree.map(lambda x: x[:, None], each), 1)
