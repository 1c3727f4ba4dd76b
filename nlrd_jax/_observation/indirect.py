"""The observation of data that is no picture, such as a sinogram. Only a first estimate shows its scale."""

from typing import Any

import jax
import numpy as np

from nlrd_jax._numerics.shapes import Bands
from nlrd_jax._observation.builder import Observation
from nlrd_jax._observation.request import make_request
from nlrd_jax._observation.units import FULL_SCALE
from nlrd_jax._observation.white_noise import noise_of_blocks
from nlrd_jax.core.model import Model
from nlrd_jax.core.stepping import Given, checked, pose
from nlrd_jax.physics import Linear
from nlrd_jax.physics._noise import Noise


@jax.jit
def _reach(given: Given) -> jax.Array:
    return pose(given, 0).peak


def observe_indirectly(
    model: Model, data: Bands, linear: Linear, **description: Any
) -> tuple[Observation, float]:
    """The observation of `(bands, *data_shape)` with NaN in its gaps, and the gray levels in one unit."""
    linear._image_shape(data.shape[1:])
    request, seen = make_request(model, linear.shape, len(data), None, **description), np.isfinite(data)
    if not seen.any(tuple(range(1, data.ndim))).all():
        raise ValueError("no value is observed; check the mask (True means observed) and the NaN in the data")
    size = float(np.abs(data[seen]).max()) or 1.0
    rows = [band if band.ndim <= 2 else band.reshape(-1, band.shape[-1]) for band in data]
    noises = request.noise or [Noise(noise_of_blocks([band / size]) * size) for band in rows]

    def posed(scale: float) -> tuple[Given, ...]:
        floors = [Noise(max(noise.read, 1e-4 * size), noise.gain, noise.offset) for noise in noises]
        return tuple(
            checked(
                model,
                (scale * band).astype("f4"),
                linear,
                None if whole.all() else whole,
                None,
                noise._rescaled(0, scale),
                None,
            )
            for band, whole, noise in zip(data, seen, floors, strict=True)
        )

    if request.data_range is not None:
        scale = FULL_SCALE / request.data_range
    else:
        # The estimate's own smoothing depends on the scale, so it is made twice.
        scale = 1 / size
        for _ in range(2):
            scale *= FULL_SCALE / max(float(_reach(given)) for given in posed(scale))
        scale = 1.0 if request.keeps_levels and 0.6 < scale < 8 else scale
    floor = np.full((1,) * (1 + len(linear.shape)), 0 if request.nonnegative else -np.inf, np.float32)
    return Observation(posed(scale), (), np.eye(len(data), len(data) + 1, dtype=np.float32), floor), scale
