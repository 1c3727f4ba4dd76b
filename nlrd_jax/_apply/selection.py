"""Which model restores which plane. Nothing else in the pipeline asks what kind a model is."""

import dataclasses
import math
import numbers
from typing import NamedTuple

import numpy as np

from nlrd_jax._capture.record import Capture, groups
from nlrd_jax._capture.units import Units, units_of
from nlrd_jax._numerics.arrays import namespace
from nlrd_jax._numerics.pytrees import unchecked_copy
from nlrd_jax._numerics.shapes import Number
from nlrd_jax.core.model import Model
from nlrd_jax.model_files import resolve
from nlrd_jax.models.steered import Steered, SteeredColour
from nlrd_jax.models.steered_light import SteeredLight
from nlrd_jax.physics._blurs import half_width, sharpest
from nlrd_jax.physics._noise import Noise

_BORDER_ERROR = 0.5
# The presets that can be dispatched to, and what each is for.
_PURPOSES = {
    "sky": "a field of stars or beads",
    "stack": "a fluorescence stack",
    "light": "a sparse signal or volume",
    "tuned": "a signal or a volume",
    "fast": "luminance",
}


class PlaneModels(NamedTuple):
    """The model for planes that stand alone, and the one, if any, for the chroma that luminance steers."""

    luminance: Model
    chroma: Model | None = None

    def replacing(self, model: Model) -> "PlaneModels":
        """These models, with `model` in the place of its kind."""
        return (
            self._replace(chroma=model)
            if isinstance(model, SteeredColour)
            else self._replace(luminance=model)
        )

    def for_narrow_blur(self) -> "PlaneModels":
        """With half the iterations on unobserved pixels, since a narrow blur ties few of them together."""
        return PlaneModels(_lighter(self.luminance), self.chroma and _lighter(self.chroma))


def _lighter(model: Model) -> Model:
    if not isinstance(model, Steered):
        return model
    return unchecked_copy(model, fills=math.ceil(model.fills / 2), refills=math.ceil(model.refills / 2))


def stand_in(model: Model, ndim: int, sparse: bool) -> str | None:
    """The preset for planes that the model itself cannot restore."""
    if isinstance(model, Steered) and ndim != 2:
        return "light" if sparse else "tuned"
    return "fast" if isinstance(model, SteeredColour) else None


def models_for(model: Model, ndim: int, bands: int, sparse: bool = False) -> PlaneModels:
    """The models that restore images of this kind when `model` has been selected."""
    if name := stand_in(model, ndim, sparse):
        return PlaneModels(resolve(name), model if isinstance(model, SteeredColour) else None)
    if ndim not in model.dimensions:
        raise ValueError(
            f"a {type(model).__name__} model cannot restore {ndim}-D data; pass channel_axis if one axis "
            "holds colour or bands, or use the default model or 'tuned' for volumes and signals"
        )
    return PlaneModels(model, resolve("colour") if isinstance(model, Steered) and bands > 1 else None)


def for_point_sources(model: Model, ndim: int) -> str | None:
    """The preset that takes the place of a model for photographs, if the scene is point sources."""
    return {2: "sky", 3: "stack"}.get(ndim) if isinstance(model, Steered) else None


def aiming_at(model: Model, ndim: int, resolution: float | None) -> Model:
    """The model for point sources with this resolution, if one is stated."""
    if resolution is None:
        return model
    if not (isinstance(resolution, numbers.Real) and 0 < resolution < 100):
        raise ValueError(f"resolution is {resolution!r}; give a point's width at half its height, in pixels")
    model = resolve(for_point_sources(model, ndim) or model)
    if not isinstance(model, SteeredLight):
        raise ValueError("only 'sky' and 'stack' aim at a resolution; use the default model, or leave it out")
    if resolution < model.finest:
        raise ValueError(f"a resolution of {resolution:g} pixels would ring; give {model.finest:g} or more")
    return model.replace(resolution=float(resolution))


def can_dispatch(model: Model) -> bool:
    return isinstance(model, Steered) and model.hands_on_stars


def specialist(model: Model, capture: Capture) -> str | None:
    """The preset that the model dispatches this scene to, if any."""
    operator, ndim = capture.operator, len(capture.operator.extent)
    if not (can_dispatch(model) or (isinstance(model, Steered) and ndim == 3)):
        return None
    is_blurred = operator.is_local and operator.scale == 1 and math.prod(operator.extent) > 1
    return (
        for_point_sources(model, ndim) if is_blurred and all(x.sparse for x in capture.characters) else None
    )


def selected(model: Model, capture: Capture) -> Model:
    """The model that restores this scene when `model` is asked for."""
    return resolve(specialist(model, capture) or model)


def named(model: Model, name: str, capture: Capture, ndim: int) -> str:
    """In words, the models that do the work when the one of this name is asked for."""
    if capture.characters[0].sharp:
        return "no model, since no blur was found"
    other = specialist(model, capture) or stand_in(model, ndim, capture.characters[0].sparse)
    text = (
        f"the model '{other}' in place of '{name}', for {_PURPOSES[other]}"
        if other
        else f"the model '{name}'"
    )
    chroma = models_for(selected(model, capture), ndim, len(capture.noise)).chroma
    if chroma is not None and any(x.steered for x in capture.characters):
        text += f", with '{name if chroma is model else 'colour'}' for chroma"
    return text


def follows_spacing(model: Model, capture: Capture) -> bool:
    """Whether the model that does the work allows for the distance between pixels."""
    other = stand_in(model, len(capture.spacing or ()), capture.characters[0].sparse)
    return resolve(other or model).traits.is_differential


def aim_of(model: Model, capture: Capture) -> float | None:
    """The full width at half maximum of a point in the result, if the model aims at one."""
    if not isinstance(model, SteeredLight) or not (model.finest or model.resolution):
        return None
    kernel = sharpest(capture.operator.blurs)
    own = min(model.finest, half_width(kernel)) if kernel.ndim == 2 else model.finest
    return math.sqrt(own**2 + max(model.resolution**2 - model.finest**2, 0))


def models_point_sources(model: Model) -> bool:
    """Whether it restores nonnegative intensity above darkness, with the brightest points in it."""
    return isinstance(model, SteeredLight)


def without_dispatch(model: Model) -> Model:
    """The model, such that it restores every picture itself."""
    return model.replace(hands_on_stars=False) if isinstance(model, Steered) else model


def with_its_points(model: Model) -> Model:
    """The model, such that very bright points are left to it."""
    return model.replace(separates_lights=False) if isinstance(model, Steered) else model


def separates_points(model: Model, capture: Capture) -> bool:
    """Whether the model was trained without very bright points, and this is a blurred plane."""
    operator = capture.contradicted or capture.operator
    is_blurred_plane = operator.is_local and len(operator.extent) == 2 and math.prod(operator.extent) > 1
    return isinstance(model, Steered) and model.separates_lights and is_blurred_plane


def border_error(model: Model, capture: Capture) -> Number:
    """In gray levels. The steered models' few guesses beyond a border ring if the data is trusted further.

    Their error reaches the image through the kernel, so it fades if that keeps much light in one pixel.
    """
    if not (isinstance(model, Steered) and capture.operator.is_local and capture.boundary == "open"):
        return 0.0
    blurs = capture.operator.blurs
    spread = 1 - namespace(blurs).stack([kernel.max() for kernel in blurs]).min()
    return _BORDER_ERROR * (1.25 * spread).clip(max=1)


def units_for(model: Model, capture: Capture) -> Units:
    """The gray levels in which this model meets the scene."""
    if models_point_sources(model):
        units, levels = units_of(capture), capture.levels
        return units._replace(offset=levels.dark, peak=((levels.high - levels.dark) * units.scale).max())
    is_plane = capture.operator.is_local and len(capture.operator.extent) == 2
    is_robust = is_plane and isinstance(model, Steered) and model.separates_lights
    return units_of(capture, keeps_levels=model.keeps_levels, is_robust=is_robust)


def _at_background(capture: Capture) -> Capture:
    """One band's capture, with the noise of its background as the typical one."""
    (noise,), background = capture.noise, capture.levels.background
    noise = Noise(noise.variance(background[0]) ** 0.5, noise.gain, background[0], noise.spectrum)  # type: ignore[arg-type]
    levels = capture.levels._replace(typical=background)
    planes = capture.planes._replace(noise=np.ones(1), spectrum=np.ones((1, 1)))
    return dataclasses.replace(capture, noise=(noise,), kernel_error=0.0, levels=levels, planes=planes)


def groups_for(model: Model, capture: Capture) -> list[tuple[slice, Capture]]:
    """The `groups` of a capture. An equation under study is cut off only at a floor that is proven."""
    if models_point_sources(model):
        return [(bands, _at_background(own)) for bands, own in groups(capture, apart=True)]
    return groups(
        capture if isinstance(model, Steered) else dataclasses.replace(capture, floor=capture.proven_floor)
    )
