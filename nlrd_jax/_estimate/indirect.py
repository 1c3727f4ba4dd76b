"""The capture of data that is no picture, such as a sinogram. Only a first estimate shows its scale."""

import dataclasses

import jax
import numpy as np

from nlrd_jax._capture.record import Capture, Levels
from nlrd_jax._capture.units import FULL_SCALE
from nlrd_jax._estimate.noise.estimator import noise_level
from nlrd_jax._estimate.request import Request
from nlrd_jax._numerics.arrays import cast
from nlrd_jax._numerics.shapes import Bands, Scalar
from nlrd_jax.core._problems import Measurement, pose
from nlrd_jax.core.model import Traits
from nlrd_jax.physics._noise import Noise, rescaled, typical_level


@jax.jit
def _reach(measurement: Measurement) -> Scalar:
    return pose(cast(measurement, np.float32), Traits()).peak


def calibrate_indirectly(request: Request, outline: Capture, data: Bands) -> Capture:
    """Complete the capture of one band, whose levels are those of the image behind it."""
    (band,), seen = data, np.isfinite(data[0])
    size = float(np.abs(band[seen]).max()) or 1.0
    rows = band if band.ndim <= 2 else band.reshape(-1, band.shape[-1])
    (noise,) = request.noise or [Noise(noise_level([rows / size]) * size)]
    if noise.spectrum is not None:
        raise ValueError("the noise has a spectrum, but this operator's data is no picture; leave it out")
    noise = Noise(max(noise.read, 1e-4 * size), noise.gain, noise.offset)
    typical = float(typical_level(band[seen] / size)) * size
    unit, peak = size * np.sqrt(rescaled(noise, 0, 1 / size).variance(typical / size)), FULL_SCALE * size
    # The estimate's own smoothing depends on the scale, so it is made twice.
    for _ in range(2):
        scale, mask = FULL_SCALE / peak, None if seen.all() else seen
        peak = float(_reach(Measurement(scale * band, request.operator, mask, noise=scale * unit))) / scale
    floor = np.array([0 if request.nonnegative else -np.inf])
    return dataclasses.replace(
        outline,
        noise=(noise,),
        floor=floor,
        proven_floor=floor,
        saturation=np.array([np.inf]),
        levels=Levels(*np.array([[0], [typical], [peak], [peak], [unit], [0], [0]])),
    )
