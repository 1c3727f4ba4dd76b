"""`apply`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nlrd_jax._apply.pipeline import Defects, composed, find_defects, for_frame, solve_tile
from nlrd_jax._apply.selection import selected
from nlrd_jax._apply.solving import stable
from nlrd_jax._capture.record import Capture
from nlrd_jax._numerics.arrays import as_float, bands_first, cast
from nlrd_jax._numerics.compiling import is_concrete, is_outermost
from nlrd_jax._numerics.shapes import AnyBands, Shape
from nlrd_jax.core._arguments import warn_of_fractions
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

    It gives what `restore(image, capture, model=model)` gives for an image that fits in one tile. With `T`
    the tone curve, `K` the blur and `w` the outlier weights, that is `T(u)`, where `u` comes from the model's
    steps of `u_t = diffusion(u) - λ Kᵀ w (K u - T⁻¹(image)) / σ²`.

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
        >>> clean, kernel = nlrd.samples.load("coins")[:112, :112], nlrd.kernels.disk(2)
        >>> blurred = nlrd.degrade(clean, kernel, boundary="open")
        >>> capture = nlrd.estimate_capture(blurred, kernel, find_defects=False)
        >>> sharp = jax.jit(nlrd.apply)(nlrd.load("tv"), blurred, capture)
        >>> bool(nlrd.psnr(sharp, clean) > nlrd.psnr(blurred, clean) + 1)
        True
    """
    if not isinstance(capture, Capture):
        raise ValueError(f"the capture is a {type(capture).__name__}; pass estimate_capture(image, kernel)")
    model, image = resolve(model), as_float("the image", image)
    model = selected(model, capture)
    check_schedule(model, model.steps)
    axis = channel_axis_of(capture, image.shape, channel_axis)
    bands = bands_first(image, axis)
    if mask is not None:
        warn_of_fractions(mask)
        mask = as_float("the mask", mask) != 0
        if mask.shape not in (image.shape, bands.shape[1:]):
            raise ValueError(f"the mask has shape {mask.shape}; give it the image's shape, {image.shape}")
        bands = jnp.where(bands_first(mask, axis if mask.shape == image.shape else None), bands, jnp.nan)
    if is_concrete(is_seen := jnp.isfinite(bands).any()) and not is_seen:
        raise ValueError(
            "no pixel is observed; check the mask (True means observed) and the NaN in the image"
        )
    if is_outermost():
        # As in `restore`, the stages run one by one, and meet the image's own units in float64.
        capture = jax.tree.map(lambda x: np.asarray(x, float), capture)
        result, solutions = _restored(model, np.asarray(bands, float), capture, image.dtype)
        list(map(stable, solutions))
    else:
        result = _traced(model, bands, cast(capture, image.dtype), image.dtype)
    result = jnp.asarray(result, image.dtype)
    return result[0] if axis is None else jnp.moveaxis(result, 0, axis)


def _restored(
    model: Model, bands: AnyBands, capture: Capture, dtype: np.dtype
) -> tuple[AnyBands, list[Solution]]:
    shape, operator = bands.shape[1:], capture.contradicted or capture.operator
    is_padded = capture.boundary == "open" and operator.is_local
    grid = _borders.standard_grid(shape, operator.extent) if is_padded else shape
    bands, places, defects = _borders.padded(bands, grid, np.nan), _borders.corner(shape, grid), Defects()
    if capture.find_defects:
        bands, defects = find_defects(bands, capture, shape)
    capture = for_frame(capture, bands, defects, shape)
    solved = solve_tile(model, bands, defects, capture, places, shape, dtype=dtype)
    image = composed(solved, bands, defects, capture, places, shape)
    return _borders.cropped(image, operator.image_shape(shape)), solved.solutions


@functools.partial(jax.jit, static_argnames="dtype")
def _traced(model: Model, bands: AnyBands, capture: Capture, dtype: np.dtype) -> AnyBands:
    image, solutions = _restored(model, bands, capture, dtype)
    is_stable = jnp.stack([x.status != int(Status.UNSTABLE) for x in solutions]).all()
    # A product, unlike a choice, makes the gradient NaN too.
    return image * jnp.where(is_stable & jnp.isfinite(bands).any(), 1, jnp.nan)
