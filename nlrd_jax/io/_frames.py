"""The exposures that some files hold, read one at a time."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from nlrd_jax.errors import FileError
from nlrd_jax.io._atomic import PathLike
from nlrd_jax.io._formats import ome, video
from nlrd_jax.io.files import image_paths, naming, open_images
from nlrd_jax.io.image import MAX_PIXELS, Image, ReadOptions
from nlrd_jax.io.values import Slab, slabs

# A file's frames are read in runs of about this many values, since each reading parses its pages again.
_RUN = 2**22


def _frame_axis(image: Image, is_alone: bool) -> int | None:
    """Time; or in a file that stands alone, its first axis of no other meaning, or else its planes."""
    longer = [axis if n > 1 else "" for axis, n in zip(image.axes, image.pixels.shape, strict=True)]
    unnamed = [axis for axis in longer if axis not in "YXSCZT?"]
    return next((longer.index(x) for x in ("T", *(*unnamed, "Z") * is_alone) if x in longer), None)


class _Stack:
    """The frames along one axis of an image."""

    def __init__(self, image: Image, axis: int) -> None:
        self.image, self.axis = image, axis
        self.length = max(_RUN * len(self) // math.prod(image.pixels.shape), 1)
        self._run = functools.lru_cache(1)(self._read)

    def __len__(self) -> int:
        return int(self.image.pixels.shape[self.axis])

    def _read(self, number: int) -> dict[str, np.ndarray]:
        run = slice(number * self.length, min((number + 1) * self.length, len(self)))
        index = tuple(run if i == self.axis else slice(None) for i in range(len(self.image.axes)))
        return {
            name: x[index] for name in ("pixels", "missing") if (x := getattr(self.image, name)) is not None
        }

    def __getitem__(self, index: int) -> Image:
        image, (number, place) = self.image, divmod(index, self.length)
        arrays = {name: x.take(place, self.axis) for name, x in self._run(number).items()}
        details = {key: x for key, x in image.details.items() if key not in ("stored_as", "zarr_origin")}
        if xml := details.get("tiff", {}).get("ome"):
            details["tiff"] = details["tiff"] | {"ome": ome.of_one(xml, image.axes[self.axis], index)}
        axes = image.axes[: self.axis] + image.axes[self.axis + 1 :]
        return image.replace(axes=axes, details=details, **arrays)


@dataclasses.dataclass(frozen=True)
class FrameFiles:
    """Some frames, each with its name and its file. If they are one image's, that is the `whole`."""

    names: list[str]
    paths: list[Path]
    read: Callable[[int], Image]
    whole: tuple[Image, int] | None = None

    def image(self, index: int) -> Image:
        with naming(self.paths[index]):
            return self.read(index)

    def slabs(self, index: int, ndim: int | None, **options: object) -> list[Slab]:
        """The planes or volumes of a frame."""
        try:
            return list(slabs(self.image(index), ndim, **options))  # type: ignore[arg-type]
        except ValueError as error:
            raise (
                error if isinstance(error, FileError) else FileError(f"{self.names[index]}: {error}")
            ) from error


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """Frame 10 follows frame 9."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda x: x[0].zfill(20), path.name))


def open_frames(
    inputs: Sequence[PathLike], channel_axis: int | None = None, max_pixels: int = MAX_PIXELS
) -> FrameFiles:
    """Each of several files is a frame, unless it is a video or has a time axis. One file is all of them."""
    paths = [path for given in inputs for path in in_natural_order(image_paths([given]))]

    @functools.lru_cache(1)
    def opened(path: Path) -> "Sequence[Image] | _Stack | video.Video":
        if path.suffix.lower() in video.ENDINGS:
            with naming(path):
                return video.Video(path, ReadOptions(max_pixels))
        # Only a few frames of a file are in memory at once.
        images = open_images(path, ReadOptions(max_pixels, lazy=True))
        if len(images) > 1 and len(paths) > 1:
            raise FileError(f"{path}: holds {len(images)} images; combine it alone, or split it")
        images = [image.with_channel_axis(channel_axis) for image in images]
        axis = _frame_axis(images[0], len(paths) == 1) if len(images) == 1 else None
        return images if axis is None else _Stack(images[0], axis)

    counts = [len(opened(path)) for path in paths]
    places = [
        (path, index, count) for path, count in zip(paths, counts, strict=True) for index in range(count)
    ]
    only = opened(paths[-1]) if len(paths) == 1 else None
    return FrameFiles(
        [f"{path}" + f", frame {index + 1}" * (count > 1) for path, index, count in places],
        [path for path, *_ in places],
        lambda number: opened(places[number][0])[places[number][1]],
        (only.image, only.axis) if isinstance(only, _Stack) else None,
    )
