"""The one way from pixels to an observation, for restoring and for learning alike.

survey_part → merge → calibrate → observe → solve_planes → Observation.gray
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from nlrd_jax import kernels
from nlrd_jax._numerics.arrays import repeated
from nlrd_jax._numerics.shapes import AnyBands, Bands, Flags, Plane, Psf
from nlrd_jax._observation.calibration import Calibration, PlaneNoise
from nlrd_jax._observation.completion import complete_bands
from nlrd_jax._observation.defects import Defects, find_defects
from nlrd_jax._observation.glare import find_glare
from nlrd_jax._observation.lights import separate
from nlrd_jax._observation.request import Request
from nlrd_jax._observation.saturation import blown_out, lower_bounds
from nlrd_jax._observation.survey import Survey, survey
from nlrd_jax._observation.units import along_bands
from nlrd_jax.core.stepping import Given
from nlrd_jax.physics._imaging import Imaging
from nlrd_jax.physics._noise import Noise


class Observation(NamedTuple):
    """All that is known of how a tile was made, as a pytree, in gray levels.

    Attributes:
        leading: The planes that are restored on their own.
        steered: The planes of colour, which a model may let the first plane steer. Each `guide` is the
            weight to give it.
        unmixing: See `Units`.
        floor: The least that the result can be, for each band or for each pixel.
        lights: Bright points that were taken out of the planes, already sharp.
        kept: The share of each pixel that the planes give, if `lights` gives the rest.
    """

    leading: tuple[Given, ...]
    steered: tuple[Given, ...]
    unmixing: Float[Any, "bands bands+1"]
    floor: AnyBands
    lights: AnyBands | None = None
    kept: Plane | None = None

    def gray(self, planes: AnyBands) -> AnyBands:
        """The bands that restored planes stand for."""
        xp, gray = planes.__array_namespace__(), planes
        if len(planes) > 1:
            gray = sum(along_bands(self.unmixing[:, p], planes) * plane for p, plane in enumerate(planes))
            gray += along_bands(self.unmixing[:, -1], planes)
        gray = gray if self.kept is None else self.kept * gray
        return xp.maximum(gray if self.lights is None else gray + self.lights, self.floor)


def _without_defects(raw: Bands, kernel: Psf, scale: int) -> tuple[Bands, Defects | None]:
    """The pixels with NaN in place of their defects, and those defects for all bands, if there are any."""
    # Between coarse samples, a star can be as sharp as a hot pixel.
    kernel = kernel if scale == 1 else np.ones((1,) * kernel.ndim)
    found = Defects(*map(np.stack, zip(*(find_defects(band, kernel) for band in raw), strict=True)))
    bad = found.spikes | found.fills | found.margins
    return (np.where(bad, np.nan, raw), found) if bad.any() else (raw, None)


def survey_part(request: Request, part: Bands, origin: Sequence[int] | None = None) -> Survey:
    """Survey a part of a scene, leaving out its defects."""
    part, found = (
        _without_defects(part, request.kernel, request.scale) if request.find_defects else (part, None)
    )
    result = survey(part, origin or [0] * (part.ndim - 1))
    if found is None:
        return result
    counts = [int(np.count_nonzero(kind)) for kind in found]
    return dataclasses.replace(result, defects=sum(counts), spikes=counts[0])


def _given(plane: Plane, clipped: Flags | None, kernel: Any, noise: PlaneNoise, peak: float) -> Given:
    observed = np.isfinite(plane)
    clipped = np.zeros_like(observed) if clipped is None else clipped
    # Both flags or neither, so that a shape compiles in fewer ways.
    given = Given(plane.astype(np.float32), kernel, noise=np.float32(noise.level), peak=np.float32(peak))
    given = given._replace(noise_colour=np.array(noise.colour, np.float32))
    return given._replace(mask=observed, clipped=clipped) if clipped.any() or not observed.all() else given


def _relative_noise(gray: Bands, calibration: Calibration) -> Sequence[Plane | None]:
    """The noise at each pixel of each plane, as a share of the typical. None where it does not vary."""
    if not any(noise.gain for noise in calibration.noise):
        return [None] * len(gray)
    variances = np.stack([noise.variance(band) for noise, band in zip(calibration.noise, gray, strict=True)])
    mixed = np.einsum("pb,b...->p...", calibration.units.rotation**2, variances)
    return list(np.nan_to_num(np.sqrt(mixed) / calibration.band_noise, nan=1).astype(np.float32))


def _separate_lights(
    gray: Bands, clipped: np.ndarray, blown: Flags, kernel: Any, calibration: Calibration
) -> tuple[Bands | None, Bands]:
    """Take the lights out of `gray`, and return them with the floor that they imply."""
    lights, units, floor = None, calibration.units, np.full((1,) * gray.ndim, -np.inf)
    typical = PlaneNoise(calibration.band_noise, (0.0, 0.0, 0.0))
    for index, (noise, dark) in enumerate(
        zip(calibration.noise, units.to_gray(calibration.low), strict=True)
    ):
        band = gray[index] - dark

        def problem(index: int = index, band: Plane = band, noise: Noise = noise) -> Given:
            local = np.nan_to_num(np.sqrt(noise.variance(gray[index])), nan=typical.level).astype(np.float32)
            return _given(band, clipped[index], kernel, typical, units.peak)._replace(local_noise=local)

        spread = calibration.spread[index]
        if found := separate(band, problem, calibration.kernel, spread, clipped[index], blown):
            if lights is None:
                lights, floor = (
                    np.zeros((len(gray), *found.points.shape), np.float32),
                    np.full(gray.shape, -np.inf),
                )
            floor[index] = found.floor + dark
            lights[index], gray[index] = found.points, found.remainder + dark
    return lights, floor


def observe(
    request: Request, calibration: Calibration, raw: Bands, imaging: Imaging | None = None
) -> tuple[Observation, Defects | None]:
    """The observation of pixels on a periodic grid, with NaN where unobserved, and what it leaves out.

    `imaging` is the request's operator as it acts on this grid.
    """
    units, grid = calibration.units, raw.shape[1:]
    raw, defects = (
        _without_defects(raw, calibration.kernel, request.scale) if calibration.defects else (raw, None)
    )
    gray = calibration.to_gray(raw)
    relative = _relative_noise(gray, calibration)
    clipped = raw >= along_bands(calibration.saturation, raw)
    floor, lights = along_bands(units.gray_zero - 1e-3, raw), None  # `from_gray` makes it exact
    operator = kernels.embedded(calibration.kernel, grid) if imaging is None else imaging

    blown, glare, kept = np.zeros(grid, bool), None, None
    if request.estimated and calibration.has_lamps and calibration.kernel.size > 1:
        glare = find_glare(
            gray, clipped, calibration.kernel, units.to_gray(calibration.low), calibration.span
        )
    for band, band_clipped, span in zip(gray, clipped, calibration.span, strict=True):
        if glare is None and band_clipped.any():
            blown |= blown_out(band, band_clipped, calibration.kernel, span, calibration.band_noise)
    if glare is not None:
        lights, kept = glare.share * glare.eroded, 1 - glare.share
        gray[:, glare.hidden] = np.nan
        extra = glare.error / calibration.planes[0].level
        relative = [np.hypot(1 if share is None else share, extra) for share in relative]
    elif request.separates_lights and calibration.kernel.size > 1:
        lights, around = _separate_lights(gray, clipped, blown, operator, calibration)
        floor = np.maximum(floor, around)
    elif blown.any():
        floor = np.where(clipped.any(0) & blown, np.fmax(gray, floor), floor)
        gray[:, blown] = np.nan
    clipped = np.stack(
        [lower_bounds(*args, calibration.band_noise) for args in zip(gray, clipped, strict=True)]
    )

    if len(gray) > 1:
        complete_bands(gray, clipped, calibration)
    planes = tuple(
        _given(plane, clipped[0] if len(gray) == 1 else None, operator, noise, units.peak)._replace(
            local_noise=None if share is None else share * np.float32(noise.level)
        )
        for plane, noise, share in zip(units.to_planes(gray), calibration.planes, relative, strict=True)
    )
    leading, others = planes[: calibration.leading], zip(planes, calibration.planes, strict=True)
    steered = tuple(given._replace(guide=np.float32(x.guidance)) for given, x in others)[
        calibration.leading :
    ]
    if floor.shape[1:] == grid:
        floor = repeated(floor, request.scale, len(grid))
    return Observation(
        leading, steered, units.unmixing.astype(np.float32), floor.astype(np.float32), lights, kept
    ), defects
