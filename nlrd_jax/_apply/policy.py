"""Which model restores which plane, and how. Nothing else in the pipeline asks what kind a model is."""

import dataclasses
import math
from typing import NamedTuple

from nlrd_jax._capture.record import Capture, groups
from nlrd_jax._capture.units import Units, units_of
from nlrd_jax._support.pytrees import unchecked_copy
from nlrd_jax.core.model import Model
from nlrd_jax.model_files import resolve
from nlrd_jax.models.steered import Steered, SteeredColour


class PlaneModels(NamedTuple):
    """The model for planes that stand alone, and the one, if any, for the colour that brightness steers."""

    brightness: Model
    colour: Model | None = None

    def replacing(self, model: Model) -> "PlaneModels":
        """These models, with `model` in the place of its kind."""
        return (
            self._replace(colour=model)
            if isinstance(model, SteeredColour)
            else self._replace(brightness=model)
        )

    def for_narrow_blur(self) -> "PlaneModels":
        """With half the iterations on unobserved pixels, since a narrow blur ties few of them together."""
        return PlaneModels(_lighter(self.brightness), self.colour and _lighter(self.colour))


def _lighter(model: Model) -> Model:
    if not isinstance(model, Steered):
        return model
    return unchecked_copy(model, fills=math.ceil(model.fills / 2), refills=math.ceil(model.refills / 2))


def models_for(model: Model, ndim: int, bands: int, sparse: bool = False) -> PlaneModels:
    """The models that restore images of this kind when `model` is asked for."""
    if isinstance(model, SteeredColour):
        return PlaneModels(models_for(resolve("fast"), ndim, 1).brightness, model)
    if isinstance(model, Steered):
        if ndim != 2:
            return PlaneModels(resolve("light" if sparse else "tuned"))
        return PlaneModels(model, resolve("colour") if bands > 1 else None)
    if ndim not in model.dimensions:
        raise ValueError(
            f"a {type(model).__name__} model cannot restore {ndim}-D data; pass channel_axis if one axis "
            "holds colour or bands, or use the default model or 'tuned' for volumes and signals"
        )
    return PlaneModels(model)


def with_its_lights(model: Model) -> Model:
    """The model, such that very bright points are left to it."""
    return model.replace(separates_lights=False) if isinstance(model, Steered) else model


def separates_lights(model: Model, capture: Capture) -> bool:
    """Whether very bright points are sharpened apart, by the model for light."""
    operator = capture.contradicted or capture.operator
    is_blurred_plane = operator.is_local and len(operator.extent) == 2 and math.prod(operator.extent) > 1
    return isinstance(model, Steered) and model.separates_lights and is_blurred_plane


def units_for(model: Model, capture: Capture) -> Units:
    """The gray levels in which this model meets the scene."""
    return units_of(capture, keeps_levels=model.keeps_levels, without_lights=separates_lights(model, capture))


def groups_for(model: Model, capture: Capture) -> list[tuple[slice, Capture]]:
    """The `groups` of a capture. An equation under study is cut off only at a floor that is proven."""
    return groups(
        capture if isinstance(model, Steered) else dataclasses.replace(capture, floor=capture.proven_floor)
    )
