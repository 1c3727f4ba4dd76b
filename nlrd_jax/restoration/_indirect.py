"""`restore` with a user's linear function."""

from typing import Any

import numpy as np

from nlrd_jax._numerics.shapes import Bands
from nlrd_jax._observation.indirect import observe_indirectly
from nlrd_jax._observation.solving import crew_of, solve_planes
from nlrd_jax._support.atomic import PathLike
from nlrd_jax.core.model import Model
from nlrd_jax.model_files import resolve
from nlrd_jax.physics import Linear
from nlrd_jax.restoration._job import stable


def restore_indirectly(data: Bands, linear: Linear, *, model: Model | PathLike, **description: Any) -> Bands:
    """The image behind each band of the data. It is solved whole, since the function sees all of it."""
    crew = crew_of(resolve(model), len(linear.shape), 1)
    observation, scale = observe_indirectly(crew.lead, data, linear, **description)
    planes = np.stack([stable(solution).u for solution in solve_planes(crew, observation)])
    return observation.gray(planes.astype(np.float64)) / scale
