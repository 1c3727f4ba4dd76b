"""The observation of a tile as `restore` and `fit` make it: that of `apply`, and the searches besides."""

from typing import NamedTuple

import numpy as np

from nlrd_jax._apply.observation import Observation, expose, observe
from nlrd_jax._apply.policy import separates_lights, units_for
from nlrd_jax._apply.screening import Screened, screen
from nlrd_jax._capture.record import Capture
from nlrd_jax._numerics.shapes import Bands
from nlrd_jax._screening.fills import without_fills
from nlrd_jax._screening.highlights import without_highlights
from nlrd_jax.core.model import Model
from nlrd_jax.physics._operator import Operator


class Defects(NamedTuple):
    """How many of a scene's values are fill values, and how many the blur does not fully explain.

    A tile is searched only for a kind that its scene has.
    """

    fills: int = 0
    outliers: int = 0


class ObservedTile(NamedTuple):
    """A tile's observation, what the blur explains of it, and where it has fill values, if anywhere."""

    observation: Observation
    screened: Screened
    fills: np.ndarray | None


def observe_tile(
    model: Model, light: Bands, capture: Capture, operator: Operator, defects: Defects
) -> ObservedTile:
    """Observe bands on a periodic grid.

    Args:
        light: The values, with their tone curve undone and NaN where they are unobserved.
        operator: The capture's, placed on the grid.
    """
    light, fills = without_fills(light) if defects.fills else (light, None)
    screened = screen(light, capture.operator) if defects.outliers else Screened(light)
    units = units_for(model, capture)
    exposure = expose(light, screened, capture, units)
    if operator.is_local:
        exposure = without_highlights(exposure, capture, units, operator, separates_lights(model, capture))
    return ObservedTile(observe(exposure, capture, units, operator), screened, fills)
