"""Other libraries' arrays. None of those libraries is imported here."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Unwrapped(NamedTuple):
    """A NumPy, masked or Dask array, its channel axis if it says, and how to dress a result as it was."""

    array: Any
    channel_axis: int | None = None
    dress: Callable[[Any], Any] = lambda result: result


def is_dask(array: Any) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "map_blocks")


def _is_from(value: Any, library: str) -> bool:
    return any(kind.__module__.partition(".")[0] == library for kind in type(value).__mro__)


def _data_array(image: Any) -> Unwrapped:
    def dress(result: Any) -> Any:
        dressed = image.copy(deep=False, data=result)
        # Packing the result into the source's integers again could wrap it around.
        packing = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value")
        dressed.encoding = {key: x for key, x in image.encoding.items() if key not in packing}
        return dressed

    values = image
    for marker in (x for key in ("_FillValue", "missing_value") for x in np.ravel(image.attrs.get(key, []))):
        values = values.where(values != marker)
    return Unwrapped(unwrap(values.data).array, None, dress)


def _picture(image: Any) -> Unwrapped:
    if image.mode in ("P", "PA"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    pixels = np.asarray(image)
    if image.getbands()[-1] not in "Aa" or image.mode == "LAB":
        return Unwrapped(pixels, -1 if pixels.ndim == 3 else None)
    colours, alpha = pixels[..., :-1], pixels[..., -1:]
    hidden = np.broadcast_to(alpha == 0, colours.shape)
    return Unwrapped(
        np.ma.array(colours, mask=hidden), -1, lambda result: np.concatenate([result, alpha], -1)
    )


def unwrap(image: Any) -> Unwrapped:
    """The numbers in anything that holds an image."""
    if _is_from(image, "xarray"):
        if not hasattr(image, "dtype"):
            raise ValueError(f"the image is an xarray {type(image).__name__}; pass one of its variables")
        return _data_array(image)
    if _is_from(image, "PIL"):
        return _picture(image)
    if _is_from(image, "astropy") and getattr(image, "mask", None) is not None:
        values = np.asarray(image.unmasked if hasattr(image, "unmasked") else image.data)
        return Unwrapped(np.ma.array(values, mask=np.broadcast_to(image.mask, values.shape)))
    if _is_from(image, "torch"):
        image = image.detach().cpu()
        image = image.float() if image.is_floating_point() and image.element_size() < 4 else image
    array = image if is_dask(image) or np.ma.isMaskedArray(image) else np.asarray(image)
    # NumPy does not count bfloat16 and its kin as floats.
    is_short = array.dtype.kind == "V" and jnp.issubdtype(array.dtype, jnp.floating)
    return Unwrapped(array.astype(np.float32) if is_short else array)


def aligned(mask: Any, image: Any) -> Any:
    """A mask's flags, in the image's order of axes if both name theirs."""
    if _is_from(mask, "xarray") and _is_from(image, "xarray"):
        mask = mask.transpose(*(name for name in image.dims if name in mask.dims), ...)
    return unwrap(mask).array
