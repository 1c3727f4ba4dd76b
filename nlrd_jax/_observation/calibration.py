"""What is settled once for a whole scene, so that its tiles and its training crops agree."""

import dataclasses

import numpy as np

from nlrd_jax._numerics.shapes import Bands, PerBand, Psf
from nlrd_jax._observation import grain
from nlrd_jax._observation.glare import without_lamps
from nlrd_jax._observation.request import Request
from nlrd_jax._observation.survey import Survey
from nlrd_jax._observation.units import FULL_SCALE, Units, principal_axes
from nlrd_jax._observation.white_noise import blocking_variance, least_noise, sorted_values
from nlrd_jax.physics._noise import Noise, colour_of

# Data that reaches no more than this share of its full scale is stretched, as if that were unknown.
_DIM = 1 / 8
# A scene is sparse if half of it lies within this share of its span, or within the noise, of its darkest.
_SPARSE = 0.12
# Bands whose estimated noise is within this factor keep their balance, which the estimates would upset.
_ALIKE = 2.2
_USUAL_NOISE = 3.0
_KERNEL_ERROR = 0.014
# JPEG errs in colour over patches so wide that they pass for detail, and the estimate falls this far short.
_JPEG_COLOUR = 1.5
# A plane with under this share of the first one's detail is colour, which the first can steer.
_STEERED, _BLANK = 0.15, 3e-4


@dataclasses.dataclass(frozen=True)
class PlaneNoise:
    """A plane's typical noise in gray levels, its colour, and how far brightness steers the plane."""

    level: float
    colour: tuple[float, float, float]
    guidance: float = 1.0


@dataclasses.dataclass(frozen=True)
class Calibration:
    """Arrays have one entry for each band.

    Attributes:
        kernel: The blur, narrowed if the data contradicts the one that was given.
        narrowing: Its width, as a share of that one's.
        low: The least value, which also fills tiles that hold no data.
        span: The gray levels from a band's least value to its greatest.
        saturation: The value at which a band clips, or infinity.
        empty: Whether a band has no observed pixel.
        noise: Each band's, in gray levels.
        band_noise: Their typical standard deviation, which they share.
        planes: The noise in each plane.
        spread: The gray levels from the least value to the brightest that is ordinary.
        sparse: Whether most of the scene is dark.
        defects: How many values are left out as defects. If none, tiles need no search.
        leading: How many planes are too detailed to be steered by the first, itself included.
        flat: Whether every band is constant.
        has_lamps: Whether it is a dark scene that clips.
        steps: The step count of each plane that stands in for a stopping rule in a tiled scene.
        channels: Each band's own calibration, if each has its own kernel.
    """

    kernel: Psf
    narrowing: float
    units: Units
    low: PerBand
    span: PerBand
    saturation: PerBand
    empty: np.ndarray
    noise: tuple[Noise, ...] = ()
    band_noise: float = 1.0
    planes: tuple[PlaneNoise, ...] = ()
    spread: tuple[float, ...] = ()
    sparse: bool = False
    defects: int = 0
    leading: int = 1
    flat: bool = False
    has_lamps: bool = False
    steps: tuple[int, ...] | None = None
    channels: tuple["Calibration", ...] = ()

    def to_gray(self, bands: Bands) -> Bands:
        gray = self.units.to_gray(bands)
        gray[self.empty] = 0
        return gray


def _saturation(counts: dict[float, int], data_range: float | None) -> float:
    """A band clips if it ends at full scale, or if pixels pile up at its greatest value."""
    if len(counts) < 2:
        return np.inf
    below, highest = sorted(counts)
    return highest if highest == data_range or counts[highest] > 2 * counts[below] else np.inf


def _full_scale(request: Request, low: PerBand, high: PerBand) -> float | None:
    """The value that maps to 255 with 0 at 0, or None to stretch the span."""
    reach = max(np.abs(low).max(), np.abs(high).max())
    if request.data_range is not None:
        return request.data_range if reach > _DIM * request.data_range else None
    # Noise carries an 8-bit picture some way beyond its range.
    return FULL_SCALE if request.keeps_levels and _DIM * FULL_SCALE < reach < 1.6 * FULL_SCALE else None


def _zero(request: Request, low: PerBand, high: PerBand) -> PerBand:
    # For a model that is an equation under study, only counts or a hard floor are evidence enough.
    is_evident = request.expects_light | (low == 0) | ((low % 1 == 0) & (high % 1 == 0))
    is_light = (
        (low >= 0) & is_evident if request.nonnegative is None else np.full(len(low), request.nonnegative)
    )
    return np.where(is_light, 0, -np.inf)


def _with_floor(noise: Noise, floor: float) -> Noise:
    # Half a photon keeps the weight of the darkest pixels finite.
    return dataclasses.replace(noise, read=max(noise.read, floor, noise.gain / 2) or 1e-3)


def _by_band(raw: list[Bands], low: PerBand, span: PerBand) -> list[list[np.ndarray]]:
    """Each band's samples, from 0 to 1, so that squares neither overflow nor vanish."""
    return [[(sample[band] - low[band]) / span[band] for sample in raw] for band in range(len(low))]


def calibrate(request: Request, found: Survey, scene: Survey | None = None) -> Calibration:
    """Choose units, noise and planes. The range of values comes from `scene`, if `found` is a crop of one."""
    scene = scene or found
    empty = ~np.isfinite(scene.low)
    low, high = np.where(empty, 0, scene.low), np.where(empty, 0, scene.high)
    varied, count, zero = high > low, len(low), _zero(request, low, high)
    span = np.where(varied, high - low, 1)
    saturation = np.array([_saturation(counts, request.data_range) for counts in found.top])
    if not varied.any() or not found.samples:
        units = Units(low, 1 / span, np.eye(count), 1.0, zero)
        planes = (PlaneNoise(1.0, (0.0, 0.0, 0.0)),) * count
        return Calibration(
            request.kernel,
            1.0,
            units,
            low,
            span,
            saturation,
            empty,
            (Noise(1),) * count,
            1.0,
            planes,
            (np.inf,) * count,
            flat=True,
        )

    raw = [sample for _, sample in found.samples]
    by_band = _by_band(raw, low, span)
    stated = request.noise and [
        n._rescaled(a, 1 / b) for n, a, b in zip(request.noise, low, span, strict=True)
    ]
    middle, ordinary = np.array([np.quantile(np.append(sorted_values(b), 0), [0.5, 0.9]) for b in by_band]).T
    has_lamps = bool(np.any(np.isfinite(saturation) & (middle < 0.45)))
    if request.estimated and has_lamps:
        raw = [without_lamps(sample, saturation) for sample in raw]
        by_band = _by_band(raw, low, span)
    kernel, narrowing, noises = grain.examine(
        by_band, request.kernel, stated, request.trust_kernel, count == 1, has_lamps
    )
    if request.scale > 1 and stated is None:
        noises = list(map(grain.without_aliasing, noises, by_band))
    noises = [_with_floor(noise, least_noise(blocks)) for noise, blocks in zip(noises, by_band, strict=True)]
    spread = np.maximum(ordinary, [6 * noise.read for noise in noises])
    # Once its lights are taken out, the scene reaches only this share of its span.
    reach = np.minimum(4 * spread, 1) if request.separates_lights else np.ones(count)
    sigma = span * list(map(grain.typical, noises, by_band, reach))

    if stated is None and np.max(sigma[varied]) < _ALIKE * np.min(sigma[varied]):
        sigma[varied] = np.median(sigma[varied])

    full_scale = _full_scale(request, low, high)
    if full_scale is None:
        offset, band_noise = low, FULL_SCALE * np.min((sigma / span)[varied])
    else:
        offset, band_noise = np.zeros_like(low), FULL_SCALE * np.min(sigma[varied]) / full_scale
    band_noise = max(band_noise, min(band_noise / reach[varied].max(), _USUAL_NOISE))
    scale = band_noise / sigma
    scale[~varied] = np.minimum(scale, scale[varied].max())[~varied]
    peak = float(np.max(np.maximum(np.abs(high - offset), np.abs(low - offset)) * scale))
    # The model for sparse light takes a gray level of 0 for darkness.
    is_dark = (middle < _SPARSE + 4 * np.array([noise.read for noise in noises])) & (offset <= low)
    result = Calibration(
        kernel,
        narrowing,
        Units(offset, scale, np.eye(count), peak, zero),
        low,
        span * scale,
        saturation,
        empty,
        tuple(n._rescaled(a, b) for n, a, b in zip(noises, (offset - low) / span, span * scale, strict=True)),
        float(band_noise),
        tuple(PlaneNoise(band_noise / np.sqrt(count), colour_of(noise)) for noise in noises),
        tuple(spread * span * scale),
        bool(is_dark[varied].all()),
        # What looked too sharp for the given kernel is not too sharp for none.
        found.defects - (found.spikes if kernel.size == 1 else 0),
        has_lamps=has_lamps,
    )
    result = result if count == 1 else _with_planes(result, raw, estimate=stated is None)
    return _with_allowance(result, raw) if request.estimated and stated is None else result


def _with_allowance(calibration: Calibration, raw: list[Bands]) -> Calibration:
    """The errors of a kernel that was found act as noise, in proportion to each plane's contrast."""
    mixed, planes = [calibration.units.to_planes(calibration.to_gray(sample)) for sample in raw], []
    for index, plane in enumerate(calibration.planes):
        values = sorted_values([sample[index] for sample in mixed])
        contrast = np.ptp(np.quantile(values, [0.1, 0.9])) if values.size else 0
        planes.append(
            dataclasses.replace(plane, level=float(np.hypot(plane.level, _KERNEL_ERROR * contrast)))
        )
    return dataclasses.replace(calibration, planes=tuple(planes))


def _with_planes(calibration: Calibration, raw: list[Bands], estimate: bool) -> Calibration:
    gray = [calibration.to_gray(sample) for sample in raw]
    rotation, detail = principal_axes(gray)
    units, planes = dataclasses.replace(calibration.units, rotation=rotation), calibration.planes
    if estimate:
        # Noise that the bands share, as in a demosaiced or JPEG photograph, is unequal among the planes.
        mixed = [units.to_planes(sample) for sample in gray]
        least = planes[0].level / 10
        found = [grain.plane_noise(samples, calibration.kernel) for samples in zip(*mixed, strict=True)]
        planes = tuple(PlaneNoise(max(level, least), colour) for level, colour in found)
        if calibration.narrowing == 0:
            planes = tuple(
                min(pair, key=lambda x: x.level) for pair in zip(planes, calibration.planes, strict=True)
            )
        if planes[0].colour[1] < grain.WHITE and blocking_variance([sample[0] for sample in mixed]):
            planes = (planes[0], *(PlaneNoise(_JPEG_COLOUR * x.level, x.colour) for x in planes[1:]))
        others = [plane.level for plane in planes[1:]]
        if all(plane.colour[1] > grain.WHITE for plane in planes[1:]) and min(others) > least:
            # White noise in colour is the same in brightness, where texture would inflate its estimate.
            planes = (PlaneNoise(min(planes[0].level, float(np.mean(others))), planes[0].colour), *planes[1:])
    # A plane with no detail at all must not be given any.
    guidance = np.sqrt(np.clip(detail / (_BLANK * detail[0] + 1e-300), 0, 1))
    planes = tuple(dataclasses.replace(plane, guidance=x) for plane, x in zip(planes, guidance, strict=True))
    clean = detail - calibration.band_noise**2
    leading = max(int(np.count_nonzero(clean > _STEERED * detail[0])), 1)
    return dataclasses.replace(calibration, units=units, planes=planes, leading=leading)
