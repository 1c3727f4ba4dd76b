"""The stages of `apply`, in order, for one tile on a periodic grid. `restore` and `fit` call them too.

1. `find_defects` finds fill values and weighs outliers.
2. `for_frame` adapts the capture's levels to this frame.
3. `solve_tile` observes each group of bands, solves its planes, and returns to the image's units.
4. `composed` puts back the pixels that are to stay as they were.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from nlrd_jax._apply.fills import without_fills
from nlrd_jax._apply.highlights import Highlights
from nlrd_jax._apply.observation import observe, to_bands
from nlrd_jax._apply.outliers.detection import Outliers, can_detect, find_outliers
from nlrd_jax._apply.selection import groups_for, models_for
from nlrd_jax._apply.solving import solve_planes
from nlrd_jax._apply.stages import may_be, stage
from nlrd_jax._capture.levels import FrameLevels, adapted, background_levels, block_means, thumbnail_places
from nlrd_jax._capture.record import Capture
from nlrd_jax._capture.tone_curves import ToneCurve
from nlrd_jax._capture.units import Units
from nlrd_jax._numerics.arrays import along_bands, frozen, namespace
from nlrd_jax._numerics.grids import Regridding
from nlrd_jax._numerics.shapes import AnyArray, AnyBandFlags, AnyBands, AnyData, AnyPerBand, Shape
from nlrd_jax.core._maps import maps_of, placed
from nlrd_jax.core.model import Model
from nlrd_jax.core.solution import Solution
from nlrd_jax.physics._operator import regridding

# Compression and resampling leave clipped pixels down to this share of their limit.
_WHITE = 0.97


class Defects(NamedTuple):
    """A tile's fill values and outliers. Each is None if it is known to have none."""

    fills: AnyBandFlags | None = None
    outliers: Outliers | None = None

    def of_bands(self, which: slice) -> "Defects":
        return jax.tree.map(lambda x: x[which], self)  # type: ignore[no-any-return]


class Solved(NamedTuple):
    """A tile after the solve.

    Attributes:
        image: In the image's units, on the image's grid.
        solutions: Those of all its planes.
        replaced: The share of each value that is an eroded highlight. It is 0 if none is.
    """

    image: AnyBands
    solutions: list[Solution]
    replaced: AnyBands | float


def find_defects(
    bands: AnyBands, capture: Capture, shape: Shape, known: Defects | None = None
) -> tuple[AnyBands, Defects]:
    """The bands without fill values, and their defects unless those are `known`. `shape` is the scene's."""
    if not capture.operator.is_local:
        return bands, Defects()
    bands, fills = without_fills(bands)
    if known or not can_detect(capture.operator, shape):
        return bands, known or Defects(fills)
    return bands, Defects(
        fills, find_outliers(bands, capture.operator, capture.tone_curve, capture.residual_spectrum)
    )


def _levels(bands: AnyBands, outliers: Outliers | None, curve: ToneCurve) -> FrameLevels:
    xp = namespace(bands, outliers)
    usable, axes = xp.isfinite(bands), tuple(range(1, bands.ndim))
    if outliers is not None:
        usable &= xp.maximum(outliers.rejected, outliers.kept) <= 0.5
    values = curve.decode(xp.where(usable, frozen(bands), xp.nan))
    ends = (
        xp.min(values, axes, initial=xp.inf, where=usable),
        xp.max(values, axes, initial=-xp.inf, where=usable),
    )
    low, high = (xp.where(xp.isfinite(x), x, xp.nan) for x in ends)
    return FrameLevels(low, high, *background_levels(block_means(values)))


def for_frame(capture: Capture, bands: AnyBands, defects: Defects, shape: Shape) -> Capture:
    """The capture, adapted to the frame of this `shape` that lies in the corner of the tile."""
    if not capture.operator.is_local:
        return capture
    levels = _levels(bands, defects.outliers, capture.tone_curve)
    if capture.thumbnail is not None:
        rows, columns = thumbnail_places(shape)
        levels = levels._replace(thumbnail=bands[:, rows][:, :, columns].mean(0))
    return adapted(capture, levels)


@stage(double=True)
def _in_own_units(
    planes: list[AnyData],
    units: Units,
    highlights: Highlights | None,
    points: AnyArray | None,
    floor: AnyPerBand,
    curve: ToneCurve,
) -> AnyBands:
    gray = to_bands(jnp.stack(planes), units, highlights, points).astype(units.scale.dtype)
    return curve.encode(jnp.maximum(units.from_gray(gray), along_bands(floor, gray)))


def constant(capture: Capture, shape: Shape) -> np.ndarray:
    """The result for data of this shape that holds nothing to restore: each band's least value."""
    level = capture.tone_curve.encode(np.maximum(capture.levels.low, capture.floor))
    return np.multiply.outer(level, np.ones(capture.operator.image_shape(shape)))


def solve_tile(
    model: Model,
    bands: AnyBands,
    defects: Defects,
    capture: Capture,
    places: Sequence[np.ndarray],
    shape: Shape,
    *,
    dtype: DTypeLike = np.float32,
    steps: Sequence[Sequence[int]] = (),
    is_once: bool = False,
) -> Solved:
    """Restore each group of bands: `encode(units⁻¹(solve(model, observe(bands))))`.

    Args:
        places: The coordinates of the tile's rows and columns, in a scene of this `shape`.
        dtype: The solver's precision.
        steps: For each group, each plane's count of steps, in place of a stopping rule.
        is_once: Whether this may well be the only solve on this grid.
    """
    images: list[AnyBands] = []
    solutions: list[Solution] = []
    replaced: list[AnyData | float] = []
    for index, (which, own) in enumerate(groups_for(model, capture)):
        if own.operator.is_local and not may_be((own.levels.high > own.levels.low).any()):
            images.append(constant(own, bands.shape[1:]))
            replaced += [0.0] * len(own.noise)
            continue
        operator = own.operator.placed(places, shape)
        seen = observe(model, bands[which], defects.of_bands(which).outliers, own, operator, dtype)
        ndim = len(own.operator.image_shape(shape))
        models = models_for(model, ndim, len(own.noise), own.characters[0].sparse)
        if (maps := maps_of(models.luminance, own.operator, shape)) and operator.is_local:
            models = models._replace(luminance=placed(models.luminance, maps, places, operator.scale))
        found = solve_planes(models, seen, steps[index] if steps else (), is_once)
        planes = [solution.u for solution in found]
        images.append(
            _in_own_units(planes, seen.units, seen.highlights, seen.points, own.floor, own.tone_curve)
        )
        solutions += found
        replaced += [seen.highlights.share if seen.highlights else 0.0] * len(own.noise)
    xp = namespace(images)
    shares = xp.stack(xp.broadcast_arrays(*replaced)) if any(map(np.ndim, replaced)) else 0.0
    return Solved(images[0] if len(images) == 1 else xp.concatenate(images), solutions, shares)


@stage("change", double=True)
def _blended(image: AnyBands, bands: AnyBands, kept: AnyBands, change: Regridding) -> AnyBands:
    kept, axes = jnp.where(jnp.isfinite(bands), kept, 0).astype(image.dtype), tuple(range(1, image.ndim))
    kept, bands = (change.nearest(x, axes) for x in (kept, jnp.where(kept > 0, bands, 0)))
    return jnp.where(kept == 1, bands, image + kept * (bands - image))


@stage("change", double=True)
def _with_white_kept(
    image: AnyBands, bands: AnyBands, white: AnyPerBand, curve: ToneCurve, change: Regridding
) -> AnyBands:
    """Where every band clipped there is no chroma, so any in the result is an error of one band's solve."""
    clips = jnp.all(jnp.isfinite(white) & (white > 0))
    white = along_bands(curve.encode(jnp.where(clips, white, 1)), image)
    is_white = change.nearest(jnp.all(bands >= _WHITE * white, 0), tuple(range(bands.ndim - 1)))
    brightest = jnp.minimum((image / white).max(0), 1)
    share = jnp.where(is_white & clips, jnp.clip(3 * brightest - 1.5, 0, 1), 0)
    return image + share[None] * jnp.maximum(brightest[None] * white - image, 0)


def composed(
    solved: Solved,
    bands: AnyBands,
    defects: Defects,
    capture: Capture,
    places: Sequence[np.ndarray],
    shape: Shape,
) -> AnyBands:
    """`kept · input + (1 - kept) · solution`, where `kept` covers captions, margins and what is in focus."""
    image, operator, change = solved.image, capture.operator, regridding(capture.operator)
    if len(bands) > 1 and may_be((capture.saturation < np.inf).all()):
        image = _with_white_kept(image, bands, capture.saturation, capture.tone_curve, change)
    kept = (
        np.ones((1,) * (bands.ndim - 1)) if capture.characters[0].sharp else operator.kept_at(places, shape)
    )
    if kept is not None:
        return _blended(image, bands, kept[None], change)
    if defects.outliers is None:
        return image
    return _blended(image, bands, defects.outliers.kept * (1 - solved.replaced), change)
