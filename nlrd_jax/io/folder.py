"""Image files as a lazy training set."""

import os
from collections import OrderedDict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nlrd_jax.errors import FileError
from nlrd_jax.io._atomic import PathLike
from nlrd_jax.io.files import image_paths, read_image
from nlrd_jax.io.image import MAX_PIXELS
from nlrd_jax.io.values import slabs

_CACHE_BYTES = 2**26


class Gray(NamedTuple):
    """The mean of a file's bands, how many they were, and the full scale of their type."""

    values: np.ndarray
    bands: int
    full_scale: float


def read_bands(
    path: PathLike,
    ndim: int = 2,
    channel_axis: int | None = None,
    max_pixels: int = MAX_PIXELS,
    linear: bool = False,
) -> tuple[np.ndarray, float]:
    """A file's one plane or volume as `(bands, *space)` with NaN for gaps, and its type's full scale."""
    image = read_image(path, max_pixels=max_pixels)
    try:
        first, *others = slabs(image.with_channel_axis(channel_axis), ndim, linear=linear)
    except ValueError as error:
        raise FileError(f"{path}: {error}") from error
    if others:
        raise FileError(
            f"{path}: is a stack of {len(others) + 1}; save its planes as files, or use a 3-D kernel"
        )
    values = first.read()
    if np.isnan(values).all():
        raise FileError(f"{path}: has no observed pixel; leave it out")
    return values, image.full_scale


class ImageFolder(Sequence[np.ndarray]):
    """Clean images for `fit`, read when they are indexed, so that they need not fit in memory together.

    Each is the mean of a file's bands, stretched to 0-255 as `restore` stretches its input.

    Args:
        paths: A folder, or some files and folders.
        ndim: 2 for planes, or 3 to read stacks as volumes.
        channel_axis: The axis of colour, for files that do not say.
        linear: Decode sRGB to linear intensity.
    """

    def __init__(
        self,
        paths: PathLike | Iterable[PathLike],
        *,
        ndim: int = 2,
        channel_axis: int | None = None,
        linear: bool = False,
    ) -> None:
        self.paths = image_paths([paths] if isinstance(paths, str | os.PathLike) else paths)
        self._options: dict[str, Any] = {"ndim": ndim, "channel_axis": channel_axis, "linear": linear}
        self._recent: OrderedDict[int, tuple[np.ndarray, float]] = OrderedDict()

    def __len__(self) -> int:
        return len(self.paths)

    def bands(self, index: int) -> tuple[np.ndarray, float]:
        """An image as `(bands, *space)` in its file's units, and its type's full scale."""
        if index not in self._recent:
            while sum(bands.nbytes for bands, _ in self._recent.values()) > _CACHE_BYTES:
                self._recent.popitem(last=False)
            self._recent[index] = read_bands(self.paths[index], **self._options)
        return self._recent[index]

    def gray(self, index: int) -> Gray:
        """An image in its file's units."""
        bands, full_scale = self.bands(index)
        return Gray(bands.mean(0), len(bands), full_scale)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return ImageFolder(self.paths[index], **self._options)
        image = self.gray(index).values
        low, high = np.nanmin(image), np.nanmax(image)
        return (image - low) * (255 / (high - low) if high > low else 1)
