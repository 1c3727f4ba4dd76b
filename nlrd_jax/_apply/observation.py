"""From a tile's pixels to the planes that the models restore: gray levels, masks and noise."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from nlrd_jax._apply.completion import completed
from nlrd_jax._apply.highlights import Highlights, Scale, find_highlights
from nlrd_jax._apply.outliers.detection import Outliers
from nlrd_jax._apply.outliers.network import soft_maximum
from nlrd_jax._apply.point_sources import find_points
from nlrd_jax._apply.selection import border_error, models_point_sources, separates_points, units_for
from nlrd_jax._apply.stages import may_be, stage
from nlrd_jax._capture.levels import clipping_level
from nlrd_jax._capture.record import Capture
from nlrd_jax._capture.tone_curves import ToneCurve
from nlrd_jax._capture.units import Units, gray_noise, plane_noise, plane_variance, typical_variance
from nlrd_jax._numerics.arrays import along_bands, cast_lazily, folded
from nlrd_jax._numerics.shapes import AnyArray, AnyBandFlags, AnyBands, AnyFlags, AnyPerBand
from nlrd_jax.core._problems import Measurement
from nlrd_jax.core.model import Model
from nlrd_jax.physics._blurs import sharpest
from nlrd_jax.physics._noise import Noise, varies
from nlrd_jax.physics._operator import Operator

# Beyond this many gray levels, a rejected value could overflow a sum.
_LARGEST = 1e12


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Observation:
    """All that the models need of a tile, and all that turns their results back into gray bands.

    Attributes:
        leading: The planes that are restored on their own.
        steered: The chroma planes, which luminance may steer. Each `guide` is the weight to give it.
        points: The point sources that were taken out of each band.
        is_narrow: Whether there are gaps, and the blur ties few of their pixels together.
        boundary: That of the solve. A picture's tile holds its margin already, and so is periodic.
        is_subsampled: Whether the chroma holds nothing that half the rows and columns could not.
    """

    leading: tuple[Measurement, ...]
    steered: tuple[Measurement, ...]
    units: Units
    highlights: Highlights | None
    points: AnyArray | None
    is_narrow: bool = dataclasses.field(metadata={"static": True})
    boundary: str = dataclasses.field(default="periodic", metadata={"static": True})
    is_subsampled: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def planes(self) -> tuple[Measurement, ...]:
        return self.leading + self.steered


class _Normalised(NamedTuple):
    """Bands in gray levels.

    Attributes:
        gray: The values, with 0 where there is none.
        present: Where every band has a value.
        trusted: Where every band has a value that is no outlier.
        saturated: Where any band is at its clipping level.
        seen: The values that enter the data term.
        bounds: Those that enter it as lower bounds.
        variance: Each plane's, at each pixel, as a multiple of its typical variance.
    """

    gray: AnyBands
    present: AnyFlags
    trusted: AnyFlags
    saturated: AnyFlags
    seen: AnyBandFlags
    bounds: AnyBandFlags
    variance: AnyBands


@stage(double=True)
def _normalised(
    bands: AnyBands,
    outliers: Outliers | None,
    curve: ToneCurve,
    units: Units,
    limit: AnyPerBand,
    noises: list[Noise],
    typical: AnyPerBand,
    levels: AnyPerBand,
    errors: AnyPerBand,
) -> _Normalised:
    """`gray = scale · (decode(f) - offset)`, and the noise's variance there, in the precision of `levels`."""
    seen, dtype = jnp.isfinite(bands), levels.dtype
    values, has_value, trusted = curve.decode(jnp.where(seen, bands, 0)), seen, seen
    saturated = seen & (values >= along_bands(limit, bands))
    clipped = saturated
    if outliers is not None:
        # A clipped pixel is either a lower bound as it stands, or an outlier.
        trusted = seen & (outliers.rejected < 0.5)
        seen = jnp.where(saturated, trusted, seen & (outliers.rejected < 1))
        clipped &= trusted
        values += jnp.where(seen & ~clipped, outliers.spread * outliers.change.astype(values.dtype), 0)
    gray = jnp.where(has_value, units.to_gray(values), 0).clip(-_LARGEST, _LARGEST).astype(dtype)
    typical = along_bands(typical.astype(dtype), gray)
    variance: AnyBands = jnp.stack([noise.variance(band) for noise, band in zip(noises, gray, strict=True)])
    variance = plane_variance(units, jnp.where(seen, variance, typical)) / plane_variance(units, typical)
    # The kernel's error spreads from bright parts into dark ones, so it does not follow the signal.
    variance += along_bands((errors / levels) ** 2, gray) * (1 - variance)
    if outliers is not None:
        least = (along_bands(units.scale, gray) * outliers.spread).astype(dtype) * outliers.noise.astype(
            dtype
        )
        variance = soft_maximum(variance, (folded(jnp.add, least)[None] / (len(least) * levels[0])) ** 2)
    present, trusted = (folded(jnp.logical_and, x) for x in (has_value, trusted))
    return _Normalised(gray, present, trusted, folded(jnp.logical_or, saturated), seen, clipped, variance)


def observe(
    model: Model,
    bands: AnyBands,
    outliers: Outliers | None,
    capture: Capture,
    operator: Operator,
    dtype: DTypeLike = np.float32,
) -> Observation:
    """Bring bands to gray levels, leave out what cannot be deconvolved, and mix them into planes.

    Args:
        bands: On a periodic grid, as they are stored, with NaN where they are unobserved.
        operator: The capture's, placed on that grid.
        dtype: The solver's precision.
    """
    units, count = units_for(model, capture), len(bands)
    (levels, spectra, errors), guidance, noises, noise, peak = cast_lazily(
        (
            *(
                plane_noise(capture, units, models_point_sources(model), border_error(model, capture)),
                capture.planes.guidance,
            ),
            *(gray_noise(capture, units), units.noise, units.peak),
        ),
        dtype,
    )
    typical = typical_variance(capture, units)
    # Under a capture of format 1, only the presets see the noise's spectrum and the kernel's error apart.
    is_detailed = model.traits.follows_noise or not capture.characters[0].summarised
    apart = errors * float(is_detailed)
    gray, present, trusted, saturated, seen, bounds, variance = _normalised(
        bands, outliers, capture.tone_curve, units, clipping_level(capture), noises, typical, levels, apart
    )
    shared, highlights, points = Measurement(gray[0], operator, noise=noise, peak=peak), None, None
    low, ordinary, high = cast_lazily(
        [units.to_gray(x) for x in (capture.levels.low, capture.levels.ordinary, capture.levels.high)], dtype
    )
    if operator.is_local and gray.ndim == 3 and operator.scale == 1 and not models_point_sources(model):
        span, kernel = (high - low).clip(1e-6), cast_lazily(sharpest(capture.operator.blurs), dtype)
        scale = Scale(low, span, noises[0].variance(low[0]) ** 0.5 / span[0])
        doubted = present if capture.characters[0].uncertain else None
        highlights = find_highlights(gray, trusted, saturated, kernel, scale, doubted)
    if highlights is not None:
        seen = seen & ~highlights.hidden[None]
        variance = variance + (highlights.error[None] / levels[0]) ** 2
    if separates_points(model, capture) and math.prod(capture.operator.extent) > 1:
        noisy = shared._replace(local_noise=noise * variance[0] ** 0.5)
        points = find_points(gray, seen, bounds, (low, ordinary), noisy, capture.operator)
    if points is not None:
        gray, seen = gray - points.blurred, seen & ~points.hidden
    gray, bounds, mask = gray * seen.astype(gray.dtype), bounds & seen, seen.max(0)
    if count > 1:
        gray = completed(gray, seen, bounds, sharpest(capture.operator.blurs), noise)

    clipped = bounds[0] & (count == 1)
    # Both flags or neither, so that a shape compiles in fewer ways.
    if may_be(~mask.all() | clipped.any()):
        shared = shared._replace(mask=mask, clipped=clipped if operator.is_local else None)
    is_even = outliers is None and highlights is None and not any(map(varies, capture.noise))
    leading, steered = [], []
    for index, plane in enumerate(units.to_planes(gray)):
        local = None if is_even else levels[index] * variance[index] ** 0.5
        own = shared._replace(f=plane, noise=levels[index], local_noise=local, kernel_error=errors[index])
        own = own._replace(spacing=None if capture.spacing is None else np.array(capture.spacing, dtype))
        if spectra is not None and is_detailed:
            own = own._replace(noise_power=spectra[index])
        if capture.characters[index].steered:
            steered.append(own._replace(guide=guidance[index]))
        else:
            leading.append(own)
    is_narrow = shared.mask is not None and capture.characters[0].narrow
    boundary = capture.boundary if operator.has_borders > operator.is_local else "periodic"
    sharp, kinds = points and points.sharp, (is_narrow, boundary, capture.characters[0].subsampled)
    return Observation(tuple(leading), tuple(steered), units, highlights, sharp, *kinds)


def to_bands(
    planes: AnyBands, units: Units, highlights: Highlights | None, points: AnyArray | None
) -> AnyBands:
    """The gray bands that restored planes stand for, with their point sources and highlights."""
    gray = units.from_planes(planes) + (0 if points is None else points)
    if highlights is not None:
        gray += highlights.share[None] * (highlights.eroded - gray)
    return gray
