"""Taking lights that far outshine a tile out of it, so that the rest does not ring."""

import numpy as np

from nlrd_jax._apply.observation import Exposure, Highlights, gray_noise
from nlrd_jax._capture.record import Capture
from nlrd_jax._capture.units import Units
from nlrd_jax._numerics.arrays import repeated
from nlrd_jax._numerics.shapes import Bands, Flags, Plane
from nlrd_jax._screening.glare import find_glare
from nlrd_jax._screening.lights import may_hold_lights, separate
from nlrd_jax._screening.saturation import blown_out
from nlrd_jax.core._problems import Measurement
from nlrd_jax.physics._blurs import is_undersampled, sharpest
from nlrd_jax.physics._operator import Operator


def _lights(
    gray: Bands, exposure: Exposure, blown: Flags, capture: Capture, units: Units, operator: Operator
) -> Highlights:
    """Sharpen each band's points apart, and take their light out of `gray`."""
    lights, floor = None, np.full(gray.shape, -np.inf, np.float32)
    darks, ordinaries = (
        units.to_gray(x).astype(np.float32) for x in (capture.levels.low, capture.levels.ordinary)
    )
    typical = np.float32(units.noise)
    for index, noise in enumerate(gray_noise(capture, units)):
        band: Plane = gray[index] - darks[index]
        clipped, spread = np.asarray(exposure.clipped[index]), float(ordinaries[index] - darks[index])

        def measured(band: Plane = band, clipped: Flags = clipped, index: int = index) -> Measurement:
            local = np.nan_to_num(np.sqrt(noise.variance(gray[index])), nan=float(typical))  # noqa: B023
            whole = Measurement(band, operator, noise=typical, peak=np.float32(units.peak), local_noise=local)
            is_plain = np.isfinite(band).all() and not clipped.any()
            return whole if is_plain else whole._replace(mask=np.isfinite(band), clipped=clipped)

        if found := separate(band, measured, sharpest(capture.operator.blurs), spread, clipped, blown):
            lights = np.zeros((len(gray), *found.points.shape), np.float32) if lights is None else lights
            lights[index], floor[index] = found.points, found.floor + darks[index]
            gray[index] = found.remainder + darks[index]
    return Highlights() if lights is None else Highlights(floor, lights)


def without_highlights(
    exposure: Exposure, capture: Capture, units: Units, operator: Operator, separates_lights: bool
) -> Exposure:
    """The exposure without them, and how to put them back. `operator` is the capture's, on the grid."""
    kernel, clipped = sharpest(capture.operator.blurs), np.asarray(exposure.clipped)
    lows, ordinaries, highs = (units.to_gray(getattr(capture.levels, x)) for x in ("low", "ordinary", "high"))
    # Under a slight blur, sharpening a clipped shape as points would put holes in it.
    separates_lights &= kernel.size > 1 and not (clipped.any() and bool(is_undersampled(kernel)))
    brightest = exposure.gray.reshape(len(clipped), -1).max(1)
    if not clipped.any() and not (separates_lights and may_hold_lights(brightest - lows, ordinaries - lows)):
        return exposure
    gray, spans = (
        np.where(exposure.seen, exposure.gray, np.nan),
        np.where(highs > lows, highs - lows, units.scale),
    )
    glare, highlights, error = None, Highlights(), None
    if capture.characters[0].glare and kernel.size > 1:
        glare = find_glare(gray, clipped, kernel, lows, spans)
    if glare is not None:
        gray[:, glare.hidden] = np.nan
        highlights, error = Highlights(lights=glare.share * glare.eroded, kept=1 - glare.share), glare.error
    else:
        blown = np.zeros(gray.shape[1:], bool)
        for band, band_clipped, span in zip(gray, clipped, spans, strict=True):
            if band_clipped.any():
                blown |= blown_out(band, band_clipped, kernel, span, float(units.noise))
        if separates_lights:
            highlights = _lights(gray, exposure, blown, capture, units, operator)
        elif blown.any():
            highlights = Highlights(np.where(clipped.any(0) & blown, np.fmax(gray, -np.inf), -np.inf))
            gray[:, blown] = np.nan
    if highlights.floor is not None:
        highlights = highlights._replace(floor=repeated(highlights.floor, operator.scale, gray.ndim - 1))
    seen = np.isfinite(gray)
    return exposure._replace(gray=np.where(seen, gray, 0), seen=seen, error=error, highlights=highlights)
