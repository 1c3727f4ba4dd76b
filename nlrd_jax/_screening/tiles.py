"""The observation of a tile as `restore` and `fit` make it: that of `apply`, after the searches."""

from nlrd_jax._apply.observation import Observation, expose, observe
from nlrd_jax._apply.policy import separates_lights, units_for
from nlrd_jax._capture.record import Capture
from nlrd_jax._numerics.shapes import Bands
from nlrd_jax._screening.defects import Defects, without_defects
from nlrd_jax._screening.highlights import without_highlights
from nlrd_jax.core.model import Model
from nlrd_jax.physics._operator import Operator


def screened(
    model: Model, light: Bands, capture: Capture, operator: Operator, has_defects: bool
) -> tuple[Observation, Defects | None]:
    """The observation of bands on a periodic grid, and the defects that it leaves out.

    Args:
        light: The values, with their tone curve undone and NaN where they are unobserved.
        operator: The capture's, placed on the grid.
        has_defects: Whether the scene has any. If not, a tile needs no search.
    """
    light, defects = without_defects(light, capture.operator) if has_defects else (light, None)
    units = units_for(model, capture)
    exposure = expose(light, capture, units)
    if operator.is_local:
        exposure = without_highlights(exposure, capture, units, operator, separates_lights(model, capture))
    return observe(exposure, capture, units, operator), defects
