"""From a file's pixels to plain numbers with NaN for gaps, and back without loss or wrap-around."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TypeVar

import numpy as np

from nlrd_jax._capture.tone_curves import ToneCurve
from nlrd_jax.io.image import Image, Index, Windowed

Stated = TypeVar("Stated")


def quantised(values: np.ndarray, dtype: np.dtype, white: int | None, nodata: float | None) -> np.ndarray:
    """Round to `dtype`, stopping at the ends of its range and stepping off the no-data value."""
    if dtype.kind == "f":
        low, high = np.finfo(dtype).min, np.finfo(dtype).max
        result = np.clip(values, low, high).astype(dtype)
    else:
        low, high = np.iinfo(dtype).min, white or np.iinfo(dtype).max
        # The greatest 64-bit integers round up, out of range, as floats.
        result = np.clip(np.rint(values), low, high if high < 2**53 else np.nextafter(high, 0)).astype(dtype)
    clash = is_nodata(result, nodata)
    if clash.any():
        marker = result[clash]
        upward = ((values[clash] >= marker) & (marker != high)) | (marker == low)
        if dtype.kind == "f":
            # The smallest normal step, since some readers flush denormals to zero or compare loosely.
            size = np.maximum(np.abs(marker) * 8 * np.finfo(dtype).eps, np.finfo(dtype).tiny)
            result[clash] = marker + np.where(upward, size, -size)
        else:
            result[clash] = np.where(upward, marker + 1, marker - 1)
    return result


def is_nodata(pixels: np.ndarray, nodata: float | None) -> np.ndarray:
    """Where pixels hold the marker, compared in their own precision."""
    if nodata is None:
        return np.zeros(pixels.shape, bool)
    with np.errstate(over="ignore"):
        return pixels == (pixels.dtype.type(nodata) if pixels.dtype.kind == "f" else nodata)


def noise_in_linear_light(noise: Stated) -> Stated:
    """A level, by the slope of the sRGB curve at mid-gray. A `Noise` describes light already."""
    return 0.93 * noise if isinstance(noise, float | int) else noise  # type: ignore[return-value]


@dataclasses.dataclass(frozen=True)
class Slab:
    """One plane or volume of an image, with all its channels: the unit that is restored together.

    Attributes:
        index: Where it lies in the image's pixels.
        spatial: Its spatial axes there.
        linear: Whether its numbers are light, decoded from sRGB, rather than the stored values.
        dtype: The type to write.
        mask: False at pixels that are to be ignored and filled in.
    """

    image: Image
    index: Index
    spatial: tuple[int, ...]
    linear: bool
    dtype: np.dtype
    mask: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.image.pixels.shape[axis] for axis in self.spatial)

    @property
    def bands(self) -> list[int]:
        return [channel for channel in range(self.image.channels) if channel != self.image.alpha]

    @property
    def title(self) -> str:
        """Where it lies in its stack, in words."""
        names, places = {"C": "channel", "T": "frame"}, zip(self.image.axes, self.index, strict=True)
        return ", ".join(f"{names.get(axis, 'plane')} {i + 1}" for axis, i in places if isinstance(i, int))

    def place(self, window: Sequence[slice]) -> Index:
        """The index, in the image's pixels, of a spatial window."""
        spans = dict(zip(self.spatial, window, strict=True))
        return tuple(spans.get(axis, where) for axis, where in enumerate(self.index))

    @property
    def _order(self) -> np.ndarray:
        """The transposition from the file's order of axes to channels, depth, rows and columns."""
        channel = self.image.channel_axis
        return np.argsort(np.argsort(self.spatial if channel is None else (channel, *self.spatial)))

    def _cut(self, array: "np.ndarray | Windowed", window: Sequence[slice]) -> np.ndarray:
        part = array[self.place(window)].transpose(self._order)
        return part[None] if self.image.channel_axis is None else part

    def _stored(self, window: Sequence[slice]) -> tuple[np.ndarray, np.ndarray]:
        """All channels of a window, channels first, and where its bands are unobserved."""
        image = self.image
        stored = self._cut(image.pixels, window)
        missing = is_nodata(stored[self.bands], image.nodata) | ~np.isfinite(stored[self.bands])
        if image.missing is not None:
            missing |= self._cut(image.missing, window)[self.bands]
        if image.alpha is not None:
            missing |= stored[image.alpha] == 0
        if image.valid is not None:
            missing |= image.valid[tuple(window[-2:])] == 0
        return stored, missing

    def read(self, window: Sequence[slice] | None = None) -> np.ndarray:
        """Float64 `(bands, *space)`, with NaN where there is no data or the pixel is fully transparent."""
        window = window or [slice(None)] * len(self.spatial)
        stored, missing = self._stored(window)
        if self.mask is not None:
            missing |= ~self.mask[tuple(window[-self.mask.ndim :])]
        values = stored[self.bands].astype(np.float64)
        values[missing] = np.nan
        return ToneCurve("srgb", self.image.full_scale).decode(values) if self.linear else values

    def encode(self, values: np.ndarray, window: Sequence[slice]) -> tuple[np.ndarray, int]:
        """The pixels to store at `place(window)`, with alpha and gaps kept, and how many clipped."""
        image = self.image
        stored, missing = self._stored(window)
        values = np.where(missing, 0, values)
        if self.linear:
            values = ToneCurve("srgb", image.full_scale).encode(values)
        if image.premultiplied and self.dtype.kind != "f":
            values = np.minimum(values, stored[image.alpha])
        rounded = quantised(values, self.dtype, image.white, image.nodata)
        clipped = 0 if self.dtype.kind == "f" else np.count_nonzero((np.abs(rounded - values) > 1) & ~missing)
        result = stored.astype(self.dtype)
        result[self.bands] = np.where(missing, result[self.bands], rounded)
        return (result[0] if image.channel_axis is None else result).transpose(np.argsort(self._order)), int(
            clipped
        )


def slabs(
    image: Image,
    ndim: int | None,
    *,
    linear: bool = False,
    floats: bool = False,
    mask: np.ndarray | None = None,
) -> Iterator[Slab]:
    """Split an image into planes or, for a kernel of `ndim = 3` axes, into volumes."""
    axes, shape = image.axes, image.pixels.shape
    if image.details.get("is_mosaic"):
        raise ValueError(
            "holds a colour sensor's raw Bayer mosaic, whose colours deblurring would mix; demosaic it first"
        )
    if "?" in axes:
        raise ValueError(
            f"the last axis of shape {shape} looks like colour, but the file does not say; "
            "pass --channel-axis -1"
        )
    spatial = [axes.index(axis) for axis in "YX" if axis in axes]
    if ndim == 3:
        depths = [i for i, axis in enumerate(axes) if axis not in "YXSCT" and shape[i] > 1]
        depths = [axes.index("Z")] if "Z" in axes else depths
        if len(depths) != 1:
            raise ValueError(
                f"a 3-D kernel needs one depth axis, but the image has axes {axes}; use a 2-D kernel"
            )
        spatial = depths + spatial
    if linear and image.colour not in ("gray", "rgb"):
        raise ValueError(
            f"the colour is {image.colour}, and not sRGB; leave out --linear or --tone-curve srgb"
        )
    space = tuple(shape[axis] for axis in spatial)
    if mask is not None and mask.shape != space[-mask.ndim :]:
        raise ValueError(f"the mask has shape {mask.shape}; give it the shape of the image's pixels, {space}")
    dtype = np.result_type(image.pixels.dtype, np.float32) if floats else image.pixels.dtype
    whole = [i in spatial or axis == "S" for i, axis in enumerate(axes)]
    for position in np.ndindex(*(1 if keep else n for keep, n in zip(whole, shape, strict=True))):
        index = tuple(slice(None) if keep else i for keep, i in zip(whole, position, strict=True))
        yield Slab(image, index, tuple(spatial), linear, dtype, mask)


def with_pixels(image: Image, pixels: object, floats: bool) -> Image:
    """The image with new pixels, which are floats on request whatever the source stored."""
    if floats:
        return image.replace(pixels=pixels, white=None, details=image.details | {"float": True})
    return image.replace(pixels=pixels)
