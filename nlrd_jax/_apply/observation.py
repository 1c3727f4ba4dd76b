"""From a tile's pixels to the planes that a model restores. It runs on NumPy's arrays and on JAX's.

`expose` brings the pixels to gray levels, and `observe` mixes them into planes. Between the two, `restore`
and `fit` may take very bright lights out.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from nlrd_jax._apply.completion import completed
from nlrd_jax._apply.outliers.network import soft_maximum
from nlrd_jax._apply.screening import Screened
from nlrd_jax._capture.record import Capture
from nlrd_jax._capture.units import Units, mixed
from nlrd_jax._numerics.arrays import along_bands, namespace
from nlrd_jax._numerics.shapes import AnyArray, AnyBandFlags, AnyBands, AnyData, AnyFlags, AnyPerBand, Number
from nlrd_jax.core._problems import Measurement
from nlrd_jax.physics._noise import Noise, rescaled, varies
from nlrd_jax.physics._operator import Operator, regridding

# The least noise that deblurring assumes, in gray levels, so that it stays well posed.
_LEAST_NOISE = 1e-3
# The same when enlarging, where only the diffusion can fill in between the samples.
_LEAST_IF_ENLARGED = 0.3
# Compression and resampling leave clipped pixels down to this share of their limit.
_WHITE = 0.97


class Highlights(NamedTuple):
    """How lights that were taken out of a tile go back into its result, in gray levels.

    Attributes:
        floor: The least that the result can be at each pixel.
        lights: What is added.
        kept: The share of each pixel that the solver gives, if `lights` gives the rest.
    """

    floor: AnyArray | None = None
    lights: AnyArray | None = None
    kept: AnyArray | None = None


class Exposure(NamedTuple):
    """A tile's bands on a periodic grid, in gray levels.

    Attributes:
        gray: The values, with 0 where unobserved.
        variance: That of the noise at each pixel, or None if it is the same at all.
        least: The least noise to assume in the mean of the bands, at each pixel.
        error: More noise at some pixels, which the capture does not know of.
    """

    gray: AnyBands
    seen: AnyBandFlags
    clipped: AnyBandFlags
    variance: AnyBands | None
    least: AnyData | None = None
    error: AnyData | None = None
    highlights: Highlights = Highlights()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Observation:
    """All that the models need of a tile, and all that turns their results back into gray bands.

    Attributes:
        leading: The planes that are restored on their own.
        steered: The planes of colour, which the first may steer. Each `guide` is the weight to give it.
        floor: The least that each band can be.
        is_narrow: Whether there are gaps, and the blur ties few of their pixels together.
    """

    leading: tuple[Measurement, ...]
    steered: tuple[Measurement, ...]
    units: Units
    floor: AnyPerBand
    highlights: Highlights
    is_narrow: bool = dataclasses.field(metadata={"static": True})

    @property
    def planes(self) -> tuple[Measurement, ...]:
        return self.leading + self.steered

    def gray(self, planes: AnyBands) -> AnyBands:
        """The bands that restored planes stand for."""
        xp, gray = namespace(planes), self.units.from_planes(planes)
        floor, lights, kept = self.highlights
        gray = gray if kept is None else kept[None] * gray
        gray = gray if lights is None else gray + lights
        gray = gray if floor is None else xp.maximum(gray, floor)
        return xp.maximum(gray, along_bands(self.floor, gray))


def gray_noise(capture: Capture, units: Units) -> list[Noise]:
    """Each band's noise in gray levels. Half a photon keeps the weight of the darkest pixels finite."""
    xp, noises = namespace(capture.noise, units), []
    for noise, offset, scale in zip(capture.noise, units.offset, units.scale, strict=True):
        noise = rescaled(noise, offset, scale)
        read = xp.maximum(xp.maximum(noise.read, noise.gain / 2), _LEAST_NOISE)
        noises.append(dataclasses.replace(noise, read=read))
    return noises


def typical_variance(capture: Capture, units: Units) -> AnyPerBand:
    """The variance that stands for each band, in gray levels."""
    pairs = zip(gray_noise(capture, units), units.to_gray(capture.levels.typical), strict=True)
    return namespace(capture.noise, units).stack([noise.variance(level) for noise, level in pairs])


def plane_variance(units: Units, variance: AnyBands) -> AnyBands:
    """The variance that independent noise in the bands leaves in each plane."""
    return mixed(units.rotation**2 / len(variance), variance)


def expose(original: AnyBands, screened: Screened, capture: Capture, units: Units) -> Exposure:
    """Bring bands with NaN in their gaps to gray levels. NumPy's go on in float32, as the solver will."""
    xp, light = namespace(original), screened.light
    seen = xp.isfinite(light)
    clipped = seen & (original >= along_bands(capture.saturation, light))
    if screened.weights is not None:
        # A clipped pixel is either a lower bound as it stands, or an outlier.
        clipped &= screened.weights > 0.5
        light = xp.where(clipped, original, light)
    gray = units.to_gray(xp.where(seen, light, along_bands(units.offset, light)))
    gray = gray.astype(np.float32) if xp is np else gray
    variance = None
    if any(map(varies, capture.noise)):
        each = [noise.variance(band) for noise, band in zip(gray_noise(capture, units), gray, strict=True)]
        typical = along_bands(typical_variance(capture, units).astype(gray.dtype), gray)
        variance = xp.where(seen, xp.stack(each), typical)
    least = None if screened.noise is None else (along_bands(units.scale, gray) * screened.noise).mean(0)
    return Exposure(gray, seen, clipped, variance, None if least is None else least.astype(gray.dtype))


def _lower_bounds(band: AnyData, seen: AnyFlags, clipped: AnyFlags, noise: Number) -> AnyFlags:
    """The clipped pixels that the light may far exceed.

    Where only the noise reaches the limit, as on white paper, their values are nearly right as they are.
    """
    xp, clipped = namespace(band), clipped & seen
    if xp is np and not clipped.any():
        return clipped
    limit = xp.min(band, where=clipped, initial=xp.inf)
    nearly = (seen & ~clipped & (band > limit - 2 * noise)).astype(np.uint8)
    for axis in range(band.ndim):
        nearly = sum(xp.roll(nearly, shift, axis) for shift in range(-2, 3))
    return clipped & (nearly < math.ceil(0.3 * 5**band.ndim))


def _plane_noise(capture: Capture, units: Units) -> tuple[AnyPerBand, AnyArray]:
    """Each plane's typical noise, with the kernel's error, and the spectrum of the noise itself."""
    xp, planes = namespace(capture, units), capture.planes
    variance = planes.noise**2 * plane_variance(units, typical_variance(capture, units))
    variance = xp.maximum(variance, _LEAST_IF_ENLARGED**2) if capture.operator.scale > 1 else variance
    return xp.sqrt(variance + (capture.kernel_error * planes.contrast * units.noise) ** 2), planes.spectrum


def observe(exposure: Exposure, capture: Capture, units: Units, operator: Operator) -> Observation:
    """Mix the bands into planes, and give each its noise. `operator` is the capture's, placed on the grid."""
    gray, seen, xp = exposure.gray, exposure.seen, namespace(exposure.gray)
    bands = zip(gray, seen, exposure.clipped, strict=True)
    clipped = [_lower_bounds(*band, units.noise) for band in bands] if operator.is_local else None
    if len(gray) > 1 and clipped is not None:
        gray, clipped = (
            completed(gray, seen, clipped, capture.operator if xp is np else operator, units.noise),
            None,
        )
    mask = seen.any(0)
    shared = Measurement(gray[0], operator, peak=xp.asarray(units.peak, gray.dtype))
    # Both flags or neither, so that a shape compiles in fewer ways.
    if xp is not np or not mask.all() or (clipped and clipped[0].any()):
        saturated = clipped[0] if clipped else xp.zeros_like(mask)
        shared = shared._replace(mask=mask, clipped=saturated if operator.is_local else None)  # type: ignore[arg-type]

    levels, spectra = (x.astype(gray.dtype) for x in _plane_noise(capture, units))
    relative = None
    if exposure.variance is not None:
        typical = plane_variance(units, typical_variance(capture, units)).astype(gray.dtype)
        relative = plane_variance(units, exposure.variance) / along_bands(typical, gray)
    if exposure.least is not None:
        stated = xp.ones_like(gray) if relative is None else relative
        relative = soft_maximum(stated, (exposure.least[None] / levels[0]) ** 2)
    if exposure.error is not None:
        extra = xp.broadcast_to((exposure.error / levels[0]) ** 2, gray.shape)
        relative = extra + (1 if relative is None else relative)

    guidance = capture.planes.guidance.astype(gray.dtype)
    leading, steered = [], []
    for index, plane in enumerate(units.to_planes(gray)):
        local = None if relative is None else levels[index] * xp.sqrt(relative[index])
        measurement = shared._replace(
            f=plane, noise=levels[index], local_noise=local, noise_spectrum=spectra[index]
        )
        if capture.characters[index].steered:
            steered.append(measurement._replace(guide=guidance[index]))
        else:
            leading.append(measurement)
    has_floor = xp.isfinite(capture.floor)
    # The floor is made exact in the image's own units.
    floor = xp.where(has_floor, units.to_gray(xp.where(has_floor, capture.floor, 0)) - 1e-3, -xp.inf)
    is_narrow = shared.mask is not None and capture.characters[0].narrow
    return Observation(
        tuple(leading), tuple(steered), units, floor.astype(gray.dtype), exposure.highlights, is_narrow
    )


def in_own_units(gray: AnyBands, capture: Capture, units: Units) -> AnyBands:
    """Restored gray bands as the image's values."""
    light = namespace(gray).maximum(units.from_gray(gray), along_bands(capture.floor, gray))
    return capture.tone_curve.encode(light)


def with_white_kept(result: AnyBands, data: AnyBands, capture: Capture) -> AnyBands:
    """A result whose bands are as bright as one another where all of them clipped, and one is bright still.

    Such pixels hold no colour, so any that they gained would be an error of one band's solve.
    """
    xp = namespace(result)
    if len(result) == 1 or not capture.operator.is_local:
        return result
    clips = xp.all(xp.isfinite(capture.saturation) & (capture.saturation > 0))
    white = along_bands(capture.tone_curve.encode(xp.where(clips, capture.saturation, 1)), result)
    is_white = regridding(capture.operator).nearest(
        (data >= _WHITE * white).all(0), tuple(range(data.ndim - 1))
    )
    brightest = xp.minimum((result / white).max(0), 1)
    share = xp.where(is_white & clips, xp.clip(3 * brightest - 1.5, 0, 1), 0)
    return result + share[None] * xp.maximum(brightest[None] * white - result, 0)
