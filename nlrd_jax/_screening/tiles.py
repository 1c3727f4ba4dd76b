"""The observation of a tile as `restore` and `fit` make it: that of `apply`, and the searches besides."""

from typing import NamedTuple

import numpy as np

from nlrd_jax._apply.observation import Observation, expose, observe
from nlrd_jax._apply.policy import counts_light, separates_lights, units_for
from nlrd_jax._apply.screening import Screened, screen
from nlrd_jax._capture.record import Capture
from nlrd_jax._numerics.arrays import along_bands
from nlrd_jax._numerics.shapes import Bands
from nlrd_jax._screening.fills import without_fills
from nlrd_jax._screening.glare import may_be_lamps
from nlrd_jax._screening.highlights import without_highlights
from nlrd_jax.core.model import Model
from nlrd_jax.physics._blurs import sharpest
from nlrd_jax.physics._operator import Operator


class Defects(NamedTuple):
    """What a scene has that its tiles must be searched for.

    Attributes:
        fills: Whether some values stand for no data.
        suspected: Whether some residual may be too great for the noise.
        is_put_off: Whether some of the scene was surveyed without being screened.
        screened: What the blur explains of a scene that was screened in one piece, for its tile to use.
    """

    fills: bool = False
    suspected: bool = False
    is_put_off: bool = False
    screened: Screened | None = None

    def joined(self, other: "Defects") -> "Defects":
        """Those of two parts together, which were therefore not screened in one piece."""
        return Defects(
            self.fills or other.fills, self.suspected or other.suspected, self.is_put_off or other.is_put_off
        )


class ObservedTile(NamedTuple):
    """A tile's observation, what the blur explains of it, and where it has fill values, if anywhere."""

    observation: Observation
    screened: Screened
    fills: np.ndarray | None

    def left_out(self, core: tuple[slice, ...]) -> int:
        """How many values in a part of the grid were defects."""
        weights = self.screened.weights
        outliers = 0 if weights is None else np.count_nonzero(weights[core] < 0.5)
        return int(outliers + (0 if self.fills is None else np.count_nonzero(self.fills[core])))


def observe_tile(
    model: Model, light: Bands, capture: Capture, operator: Operator, defects: Defects
) -> ObservedTile:
    """Observe bands on a periodic grid.

    Args:
        light: The values, with their tone curve undone and NaN where they are unobserved.
        operator: The capture's, placed on the grid.
    """
    light, fills = without_fills(light) if defects.fills else (light, None)
    screened = defects.screened or (screen(light, capture.operator) if defects.suspected else Screened(light))
    if screened.weights is not None and capture.characters[0].glare:
        clipped = np.any(light >= along_bands(capture.saturation, light), 0)
        screened = screened.sparing(may_be_lamps(clipped, sharpest(capture.operator.blurs)), light)
    units = units_for(model, capture)
    exposure = expose(light, screened, capture, units)
    if operator.is_local and not counts_light(model):
        exposure = without_highlights(exposure, capture, units, operator, separates_lights(model, capture))
    return ObservedTile(observe(exposure, capture, units, operator), screened, fills)
