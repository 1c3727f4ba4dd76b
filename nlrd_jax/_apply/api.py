"""`apply`."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from nlrd_jax._apply.observation import expose, in_own_units, observe, with_white_kept
from nlrd_jax._apply.policy import chosen, groups_for, models_for, units_for
from nlrd_jax._apply.screening import Screened, can_screen, screen
from nlrd_jax._apply.solving import solve_planes, stable
from nlrd_jax._capture.record import Capture
from nlrd_jax._numerics.arrays import as_float, bands_first, cast
from nlrd_jax._numerics.compiling import is_concrete
from nlrd_jax._numerics.shapes import AnyBands, Shape
from nlrd_jax.core._running import check_schedule
from nlrd_jax.core.model import Model
from nlrd_jax.core.solution import Solution, Status
from nlrd_jax.io._atomic import PathLike
from nlrd_jax.model_files import resolve
from nlrd_jax.physics import _borders


def channel_axis_of(capture: Capture, shape: Shape, stated: int | None = None) -> int | None:
    """Where the channels lie in an image of this shape, or an error if the capture is of another kind."""
    count, ndim = len(capture.noise), len(capture.operator.extent)
    axis = capture.channel_axis if stated is None and len(shape) > ndim else stated
    has_axis = axis is None or -len(shape) <= axis < len(shape)
    if (
        not has_axis
        or len(shape) != ndim + (axis is not None)
        or count != (1 if axis is None else shape[axis])
    ):
        channels = "one channel" if count == 1 else f"{count} channels along axis {capture.channel_axis}"
        raise ValueError(
            f"the image has shape {shape}, but the capture is of {ndim} spatial axes and {channels}; "
            "estimate a capture from an image like this one, or pass channel_axis"
        )
    return axis


def apply(
    model: Model | PathLike,
    image: ArrayLike,
    capture: Capture,
    *,
    mask: ArrayLike | None = None,
    channel_axis: int | None = None,
) -> Array:
    """Restore an image in one piece. Pure, and open to `jit`, `vmap`, `grad` and `jvp`.

    It gives what `restore(image, capture, model=model)` gives, except that it does not sharpen stars and
    lamps apart, nor know a fill value such as -9999 by its number.

    Args:
        model: A model. Outside a transformation, a preset's name or a model file will do.
        image: An array in the units of the capture. NaN and infinity are unobserved.
        capture: From `estimate_capture` or `load`.
        mask: True where observed, with or without the channel axis.
        channel_axis: The axis of the channels, if it is not where the capture had it.

    Returns:
        A float array in the image's units. Under a transformation it is NaN if the solve was unstable, or
        if no pixel was observed.

    Raises:
        ValueError: For bad input, and (as `DivergenceError`) for an unstable solve.

    Example:
        >>> import jax, nlrd_jax as nlrd
        >>> clean, kernel = nlrd.samples.load("chelsea", colour=True)[80:144, 130:194], nlrd.kernels.disk(2)
        >>> blurred = nlrd.degrade(clean, kernel, boundary="open", channel_axis=-1)
        >>> capture = nlrd.estimate_capture(blurred, kernel, channel_axis=-1)
        >>> sharp = jax.jit(nlrd.apply)(nlrd.load("tv"), blurred, capture)
        >>> bool(nlrd.psnr(sharp, clean) > nlrd.psnr(blurred, clean) + 1)
        True
    """
    if not isinstance(capture, Capture):
        raise ValueError(f"the capture is a {type(capture).__name__}; pass estimate_capture(image, kernel)")
    model, image = resolve(model), as_float("the image", image)
    model = chosen(model, capture)
    check_schedule(model, model.steps)
    axis = channel_axis_of(capture, image.shape, channel_axis)
    bands = bands_first(image, axis)
    if mask is not None:
        mask = as_float("the mask", mask) != 0
        if mask.shape not in (image.shape, bands.shape[1:]):
            raise ValueError(f"the mask has shape {mask.shape}; give it the image's shape, {image.shape}")
        bands = jnp.where(bands_first(mask, axis if mask.shape == image.shape else None), bands, jnp.nan)
    if is_concrete(is_seen := jnp.isfinite(bands).any()) and not is_seen:
        raise ValueError(
            "no pixel is observed; check the mask (True means observed) and the NaN in the image"
        )
    result, solutions = _restored(model, bands, cast(capture, image.dtype))
    if all(is_concrete(solution.status) for solution in solutions):
        list(map(stable, solutions))
    return jnp.asarray(result[0]) if axis is None else jnp.moveaxis(result, 0, axis)


@jax.jit
def _restored(model: Model, bands: AnyBands, capture: Capture) -> tuple[AnyBands, list[Solution]]:
    shape, operator = bands.shape[1:], capture.contradicted or capture.operator
    image_shape, seen = operator.image_shape(shape), jnp.isfinite(bands)
    grid = _borders.standard_grid(shape, operator.extent) if capture.boundary == "open" else shape
    grid = grid if operator.is_local else shape
    light = jnp.where(seen, capture.tone_curve.decode(jnp.where(seen, bands, 0)), jnp.nan)
    results, solutions = [], []
    for which, own in groups_for(model, capture):
        places = _borders.corner(shape, grid)
        units, placed = units_for(model, own), own.operator.placed(places, shape)
        original = _borders.padded(light[which], grid, jnp.nan)
        is_sought = capture.find_defects and can_screen(own.operator, shape)
        screened = screen(original, own.operator) if is_sought else Screened(original)
        observation = observe(expose(original, screened, own, units), own, units, placed)
        found = solve_planes(
            models_for(model, len(image_shape), len(own.noise), own.characters[0].sparse), observation
        )
        gray = observation.gray(jnp.stack([solution.u for solution in found]))
        values = _borders.padded(bands[which], grid)
        screened = screened.keeping(own.operator.kept_at(places, shape))
        restored = screened.put_back(in_own_units(gray, own, units), values, operator)
        results.append(_borders.cropped(restored, image_shape))
        solutions += found
    is_sound = seen.any() & jnp.stack([x.status != int(Status.UNSTABLE) for x in solutions]).all()
    # A product, unlike a choice, makes the gradient NaN too.
    return with_white_kept(jnp.concatenate(results), jnp.where(seen, bands, 0), capture) * jnp.where(
        is_sound, 1, jnp.nan
    ), solutions
