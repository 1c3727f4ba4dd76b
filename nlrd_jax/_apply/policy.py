"""Which model restores which plane, and how. Nothing else in the pipeline asks what kind a model is."""

import dataclasses
import math
import numbers
from typing import NamedTuple

import numpy as np

from nlrd_jax._capture.record import Capture, groups
from nlrd_jax._capture.units import Units, units_of
from nlrd_jax._numerics.pytrees import unchecked_copy
from nlrd_jax.core.model import Model
from nlrd_jax.model_files import resolve
from nlrd_jax.models.steered import Steered, SteeredColour
from nlrd_jax.models.steered_light import SteeredLight
from nlrd_jax.physics._blurs import half_width, sharpest
from nlrd_jax.physics._noise import Noise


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


def aiming_at(model: Model, ndim: int, resolution: float | None) -> Model:
    """The model for light with this resolution, if one is stated."""
    if resolution is None:
        return model
    if not (isinstance(resolution, numbers.Real) and 0 < resolution < 100):
        raise ValueError(f"resolution is {resolution!r}; give a point's width at half its height, in pixels")
    model = _for_light(model, ndim)
    if not isinstance(model, SteeredLight):
        raise ValueError("only 'sky' and 'stack' aim at a resolution; use the default model, or leave it out")
    if resolution < model.finest:
        raise ValueError(f"a resolution of {resolution:g} pixels would ring; give {model.finest:g} or more")
    return model.replace(resolution=float(resolution))


def _for_light(model: Model, ndim: int) -> Model:
    return resolve("sky" if ndim == 2 else "stack") if isinstance(model, Steered) and ndim > 1 else model


def chosen(model: Model, capture: Capture) -> Model:
    """The model that restores this scene when `model` is asked for."""
    operator, ndim = capture.operator, len(capture.operator.extent)
    is_blurred = operator.is_local and operator.scale == 1 and math.prod(operator.extent) > 1
    is_light = is_blurred and all(x.sparse for x in capture.characters)
    hands_on = isinstance(model, Steered) and (model.hands_on_stars or ndim == 3)
    if hands_on and is_light:
        return _for_light(model, ndim)
    if not (hands_on and ndim == 2 and all(x.rough for x in capture.characters)):
        return model
    forgiving = resolve("defocus" if operator.has_focus else "shake")
    # A model that was chosen for its speed keeps the work.
    return forgiving if model.steps >= forgiving.steps else model


def aim_of(model: Model, capture: Capture) -> float | None:
    """The width of a point in the result, if the model aims at one."""
    if not isinstance(model, SteeredLight) or not (model.finest or model.resolution):
        return None
    kernel = sharpest(capture.operator.blurs)
    own = min(model.finest, half_width(kernel)) if kernel.ndim == 2 else model.finest
    return math.sqrt(own**2 + max(model.resolution**2 - model.finest**2, 0))


def counts_light(model: Model) -> bool:
    """Whether it restores the whole frame, with its brightest points, counting from darkness."""
    return isinstance(model, SteeredLight)


def keeping_stars(model: Model) -> Model:
    """The model, such that a field of stars is left to it."""
    return model.replace(hands_on_stars=False) if isinstance(model, Steered) else model


def with_its_lights(model: Model) -> Model:
    """The model, such that very bright points are left to it."""
    return (
        model.replace(separates_lights=False, hands_on_stars=False) if isinstance(model, Steered) else model
    )


def separates_lights(model: Model, capture: Capture) -> bool:
    """Whether very bright points are sharpened apart, by the model for light."""
    operator = capture.contradicted or capture.operator
    is_blurred_plane = operator.is_local and len(operator.extent) == 2 and math.prod(operator.extent) > 1
    return isinstance(model, Steered) and model.separates_lights and is_blurred_plane


def units_for(model: Model, capture: Capture) -> Units:
    """The gray levels in which this model meets the scene."""
    if counts_light(model):
        units, levels = units_of(capture), capture.levels
        return units._replace(offset=levels.dark, peak=((levels.high - levels.dark) * units.scale).max())
    return units_of(capture, keeps_levels=model.keeps_levels, without_lights=separates_lights(model, capture))


def _at_background(capture: Capture) -> Capture:
    """One band's capture, with the noise of its background as the typical one."""
    (noise,), background = capture.noise, capture.levels.background
    noise = Noise(noise.variance(background[0]) ** 0.5, noise.gain, background[0])  # type: ignore[arg-type]
    levels, planes = capture.levels._replace(typical=background), capture.planes._replace(noise=np.ones(1))
    return dataclasses.replace(capture, noise=(noise,), kernel_error=0.0, levels=levels, planes=planes)


def groups_for(model: Model, capture: Capture) -> list[tuple[slice, Capture]]:
    """The `groups` of a capture. An equation under study is cut off only at a floor that is proven."""
    if counts_light(model):
        return [(bands, _at_background(own)) for bands, own in groups(capture, apart=True)]
    return groups(
        capture if isinstance(model, Steered) else dataclasses.replace(capture, floor=capture.proven_floor)
    )
