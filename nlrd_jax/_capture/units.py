"""The map from a scene's own units to the gray planes, on the 0-255 scale, that models work on.

It runs on NumPy's arrays, in float64, and on JAX's.
"""

import dataclasses
import math
from typing import NamedTuple

from jaxtyping import Float

from nlrd_jax._capture.record import Capture
from nlrd_jax._numerics.arrays import Values, along_bands, namespace
from nlrd_jax._numerics.shapes import AnyArray, AnyBands, AnyPerBand, Number
from nlrd_jax.physics import _spectra
from nlrd_jax.physics._noise import Noise, rescaled
from nlrd_jax.physics._operator import on_data_grid

FULL_SCALE = 255.0
# The least noise that deblurring assumes, in gray levels, so that it stays well posed.
_LEAST_NOISE = 1e-3
# The same when enlarging, where only the diffusion can fill in between the samples.
_LEAST_IF_ENLARGED = 0.3
# Data that reaches no more than this share of its full scale is stretched, as if that were unknown.
_DIM = 1 / 8
# Noise carries an 8-bit picture some way beyond its range.
_OVERSHOOT = 1.6
_USUAL_NOISE = 3.0
# Without its point sources, a scene reaches this many times as far as its ordinary values.
REACH = 4


class Units(NamedTuple):
    """Bands are shifted and scaled to gray levels, and then rotated to planes.

    Attributes:
        offset: The value that maps to 0.
        scale: Gray levels for each unit. The bands are scaled to have equal noise.
        rotation: The orthogonal matrix from bands to planes.
        peak: The paper's `M`.
        noise: The gray levels in the `unit` of the capture's levels.
    """

    offset: AnyPerBand
    scale: AnyPerBand
    rotation: Float[AnyArray, "bands bands"]
    peak: Number
    noise: Number

    def to_gray(self, bands: Values) -> Values:
        return (bands - along_bands(self.offset, bands)) * along_bands(self.scale, bands)  # type: ignore[return-value]

    def from_gray(self, gray: AnyBands) -> AnyBands:
        bands = gray / along_bands(self.scale, gray)
        bands += along_bands(self.offset, gray)
        return bands

    @property
    def _lift(self) -> AnyPerBand:
        """What keeps each plane positive, for the models that read its gray level."""
        return -self.peak * self.rotation.clip(max=0).sum(1)

    def to_planes(self, gray: AnyBands) -> AnyBands:
        root = math.sqrt(len(gray))
        return gray if len(gray) == 1 else mixed(self.rotation / root, gray, self._lift / root)

    def from_planes(self, planes: AnyBands) -> AnyBands:
        if len(planes) == 1:
            return planes
        black = -(self.rotation * self._lift[:, None]).sum(0)
        return mixed(self.rotation.T * math.sqrt(len(planes)), planes, black)


def mixed(
    matrix: Float[AnyArray, "bands bands"], bands: AnyBands, shift: AnyPerBand | None = None
) -> AnyBands:
    """A matrix applied to the bands at each pixel, in their precision."""
    xp = namespace(matrix, bands)
    # On a GPU a product would be rounded to half precision.
    exact = {} if xp.__name__ == "numpy" else {"precision": "highest"}
    result = xp.einsum("pb,b...->p...", matrix.astype(xp.result_type(bands)), bands, **exact)
    return result if shift is None else result + along_bands(shift.astype(bands.dtype), bands)


def units_of(capture: Capture, *, keeps_levels: bool = False, is_robust: bool = False) -> Units:
    """The units of bands that are restored together.

    Args:
        keeps_levels: Leave values alone that are on the 0-255 scale already.
        is_robust: Let point sources go beyond that scale, so that they do not squeeze the rest.
    """
    low, _, ordinary, high, unit, *_ = capture.levels
    xp = namespace(capture.levels, capture.data_range)
    span = xp.where(high > low, high - low, 1)
    varied = (high > low) | (high <= low).all()
    largest = xp.maximum(abs(low), abs(high)).max()
    if capture.data_range is None:
        full_scale = FULL_SCALE
        is_known = (largest > _DIM * FULL_SCALE) & (largest < _OVERSHOOT * FULL_SCALE) & keeps_levels
    else:
        full_scale, is_known = capture.data_range, largest > _DIM * capture.data_range  # type: ignore[assignment]
    noise = FULL_SCALE * xp.where(varied, unit / xp.where(is_known, full_scale, span), xp.inf).min()
    if is_robust:
        reach = xp.where(varied, xp.minimum(REACH * (ordinary - low) / span, 1), 0).max()
        noise = xp.maximum(noise, xp.minimum(noise / reach, _USUAL_NOISE))
    offset, scale = xp.where(is_known, 0, low), noise / unit
    scale = xp.minimum(scale, xp.where(varied, scale, 0).max())
    peak = (xp.maximum(abs(high - offset), abs(low - offset)) * scale).max()
    return Units(offset, scale, capture.planes.rotation, peak, noise)


def gray_noise(capture: Capture, units: Units) -> list[Noise]:
    """The noise of each band's pixels in gray levels. Half a photon keeps the darkest ones' weight finite."""
    xp, noises = namespace(capture.noise, units), []
    for noise, offset, scale in zip(capture.noise, units.offset, units.scale, strict=True):
        noise = rescaled(noise, offset, scale)
        read = xp.maximum(xp.maximum(noise.read, noise.gain / 2), _LEAST_NOISE)
        noises.append(dataclasses.replace(noise, read=read, spectrum=None))
    return noises


def typical_variance(capture: Capture, units: Units) -> AnyPerBand:
    """The variance that stands for each band, in gray levels."""
    pairs = zip(gray_noise(capture, units), units.to_gray(capture.levels.typical), strict=True)
    return namespace(capture.noise, units).stack([noise.variance(level) for noise, level in pairs])


def plane_variance(units: Units, variance: AnyBands) -> AnyBands:
    """The variance that independent noise in the bands leaves in each plane."""
    return mixed(units.rotation**2 / len(variance), variance)


def plane_spectra(capture: Capture, units: Units) -> AnyArray:
    """Each plane's spectrum, with a mean of 1, if the bands' noise were independent."""
    spectra = [noise.spectrum for noise in capture.noise]
    shape = _spectra.common_shape(spectra, len(capture.operator.extent))
    each = namespace(spectra).stack([_spectra.normalised(x, shape) for x in spectra])
    return mixed(units.rotation**2, each)


def measured_spectra(capture: Capture, units: Units) -> list[AnyArray]:
    """Each plane's spectrum, with a mean of 1."""
    pairs = zip(plane_spectra(capture, units), capture.planes.spectrum, strict=True)
    spectra = [shared * _spectra.resampled(factor, shared.shape) for shared, factor in pairs]
    return [x / x.mean() for x in spectra]


class PlaneNoise(NamedTuple):
    """The fields of a `Measurement` that describe the typical noise, for each plane."""

    level: AnyPerBand
    power: AnyArray | None
    kernel_error: AnyPerBand


def plane_noise(capture: Capture, units: Units, under_psf: bool = False, least: Number = 0.0) -> PlaneNoise:
    """The white noise that harms as much as the noise and the kernel's error, `error · contrast`, together.

    With `under_psf`, it is instead the white noise that hides a point source as well.
    No noise counts as under `least`.
    """
    planes, operator = capture.planes, capture.operator
    variance = planes.noise**2 * plane_variance(units, typical_variance(capture, units))
    variance = (
        namespace(variance, least)
        .maximum(variance, least**2)
        .clip(_LEAST_IF_ENLARGED**2 * (operator.scale > 1))
    )
    error = capture.kernel_error * planes.contrast * units.noise
    if not operator.is_local:
        return PlaneNoise((variance + error**2) ** 0.5, None, error)
    power, levels, spectra = _spectra.kernel_power(on_data_grid(operator)), [], []
    weighed = _spectra.matched_variance if under_psf else _spectra.equivalent_variance
    for index, spectrum in enumerate(measured_spectra(capture, units)):
        own = variance[index] * spectrum
        levels.append(weighed(own + error[index] ** 2, power))
        spectra.append(own / levels[-1])
    xp = namespace(levels)
    return PlaneNoise(xp.stack(levels) ** 0.5, xp.stack(spectra), error)
