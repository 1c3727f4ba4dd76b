"""Other libraries' arrays. None of those libraries is imported here."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from nlrd_jax._estimate.statistics import with_gaps
from nlrd_jax._numerics.arrays import bands_first
from nlrd_jax._numerics.grids import Regridding
from nlrd_jax._numerics.shapes import Bands, Shape, Window
from nlrd_jax.core._arguments import warn_of_fractions

# An array or an image of any library. None of them need be installed, so no type can name them all.
ImageLike: TypeAlias = Any


class Unwrapped(NamedTuple):
    """A NumPy, masked or Dask array, its channel axis if it says, and how to dress a result as it was."""

    array: ImageLike
    channel_axis: int | None = None
    dress: Callable[[ImageLike, Regridding], ImageLike] = lambda result, _: result


def is_dask(array: ImageLike) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "map_blocks")


def _is_from(value: ImageLike, library: str) -> bool:
    return any(kind.__module__.partition(".")[0] == library for kind in type(value).__mro__)


def _regridded(image: ImageLike, shape: Shape, change: Regridding) -> ImageLike:
    """A `DataArray` on a finer grid."""
    sources = {
        name: change.sources(old)
        for name, old, new in zip(image.dims, image.shape, shape, strict=True)
        if new != old
    }
    moved = {}
    for key, values in image.coords.items():
        if values.dtype.kind in "iuf" and (
            axes := tuple(i for i, name in enumerate(values.dims) if name in sources)
        ):
            moved[key] = values.dims, change.interpolated(values.to_numpy(), axes), values.attrs
    return image.isel(sources).assign_coords(moved)


def _data_array(image: ImageLike) -> Unwrapped:
    def dress(result: ImageLike, change: Regridding) -> ImageLike:
        dressed = _regridded(image, result.shape, change).copy(deep=False, data=result)
        # Packing the result into the source's integers again could wrap it around.
        packing = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value")
        dressed.encoding = {key: x for key, x in image.encoding.items() if key not in packing}
        return dressed

    values = image
    for marker in (x for key in ("_FillValue", "missing_value") for x in np.ravel(image.attrs.get(key, []))):
        values = values.where(values != marker)
    return Unwrapped(unwrap(values.data).array, None, dress)


def _picture(image: ImageLike) -> Unwrapped:
    if image.mode in ("P", "PA"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    pixels = np.asarray(image)
    if image.getbands()[-1] not in "Aa" or image.mode == "LAB":
        return Unwrapped(pixels, -1 if pixels.ndim == 3 else None)
    colours, alpha = pixels[..., :-1], pixels[..., -1:]
    hidden = np.broadcast_to(alpha == 0, colours.shape)

    def dress(result: ImageLike, change: Regridding) -> ImageLike:
        return np.concatenate([result, change.opacity(alpha, (0, 1))], -1)

    return Unwrapped(np.ma.array(colours, mask=hidden), -1, dress)


def unwrap(image: ImageLike) -> Unwrapped:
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


def aligned(mask: ImageLike, image: ImageLike) -> ImageLike:
    """A mask's flags, in the image's order of axes if both name theirs."""
    if _is_from(mask, "xarray") and _is_from(image, "xarray"):
        mask = mask.transpose(*(name for name in image.dims if name in mask.dims), ...)
    return unwrap(mask).array


class Scene(NamedTuple):
    """A user's image as `(bands, *space)`, in NumPy or in Dask, and where it is observed."""

    bands: ImageLike
    mask: ImageLike
    channel_axis: int | None
    dress: Callable[[ImageLike, Regridding], ImageLike]

    @classmethod
    def of(cls, image: ImageLike, channel_axis: int | None, mask: ImageLike) -> "Scene":
        mask = None if mask is None else aligned(mask, image)
        image, own_axis, dress = unwrap(image)
        channel_axis = own_axis if channel_axis is None else channel_axis
        if image.dtype.kind not in "biuf" or image.size == 0 or image.ndim == 0:
            raise ValueError(
                f"the image has type {image.dtype} and shape {image.shape}; "
                "pass a non-empty array of real numbers, such as io.read_image(path).pixels"
            )
        if channel_axis is not None and not (image.ndim > 1 and -image.ndim <= channel_axis < image.ndim):
            raise ValueError(
                f"channel_axis is {channel_axis}, but the image has shape {image.shape}; name one of its axes"
            )
        bands = bands_first(image, channel_axis)
        if mask is not None:
            if mask.shape not in (image.shape, bands.shape[1:]):
                raise ValueError(f"the mask has shape {mask.shape}; give it the image's shape, {image.shape}")
            warn_of_fractions(mask)
            mask = bands_first(mask.astype(bool), channel_axis if mask.shape == image.shape else None)
        return cls(bands, mask, channel_axis, dress)

    @property
    def shape(self) -> Shape:
        return self.bands.shape[1:]

    def read(self, window: Window) -> Bands:
        part = self.bands[:, *window]
        mask = None if self.mask is None else np.asarray(self.mask[:, *window])
        return with_gaps(part.compute() if is_dask(part) else part, mask)

    def laid_out(self, bands: ImageLike) -> ImageLike:
        """Bands with their axes in the image's order."""
        return bands[0] if self.channel_axis is None else np.moveaxis(bands, 0, self.channel_axis)

    def result(self, bands: ImageLike, change: Regridding) -> ImageLike:
        """Restored bands, laid out and dressed as the image was."""
        return self.dress(self.laid_out(bands), change)
