"""From one image file to another."""

import dataclasses
import importlib.util
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from nlrd_jax.atomic import check_writable
from nlrd_jax.errors import require
from nlrd_jax.io.files import in_memory, naming, open_images, output_format, write_image
from nlrd_jax.io.image import MAX_PIXELS, Image, ReadOptions
from nlrd_jax.io.values import Slab, slabs, with_pixels
from nlrd_jax.restoration.api import run_job
from nlrd_jax.restoration.job import Job, plan_job

# Called with the tiles done and the tiles in all.
Progress = Callable[[int, int], None]

# The slope of the sRGB curve at mid-gray, which takes a noise level to linear light.
_MID_GRAY_SLOPE = 0.93


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options of `nlrd restore`. `options` are those that it shares with `restore`."""

    kernel: np.ndarray | None
    options: dict[str, Any]
    channel_axis: int | None = None
    linear: bool = False
    floats: bool = False
    overwrite: bool = False
    max_pixels: int = MAX_PIXELS
    scheduler: str | None = None
    workers: int | None = None

    def plan(self, image: Image) -> list[tuple[Slab, Job]]:
        """The job for each plane or volume of an image."""
        ndim = None if self.kernel is None else self.kernel.ndim
        parts = list(slabs(image, ndim, linear=self.linear, floats=self.floats))
        options = dict(self.options)
        if self.linear and options.get("noise") is not None:
            options["noise"] *= _MID_GRAY_SLOPE
        job = plan_job(parts[0].shape, len(parts[0].bands), self.kernel, **options)
        return [(slab, job) for slab in parts]


def _restore_in_memory(image: Image, settings: Settings, advance: Callable[[], None]) -> tuple[Image, int]:
    plan, clipped = settings.plan(image), 0
    pixels = image.pixels.astype(plan[0][0].dtype)
    for slab, job in plan:
        for window, values in run_job(job, slab.read, allow_empty=True):
            pixels[slab.place(window)], count = slab.encode(values, window)
            clipped += count
            advance()
    return with_pixels(image, pixels, settings.floats), clipped


def restore_file(source: Path, target: Path, settings: Settings, progress: Progress) -> float:
    """Restore every image in a file. Returns the share of values that the output's type had to clip."""
    check_writable(target, settings.overwrite)
    images = open_images(source, ReadOptions(settings.max_pixels, lazy=True))
    images = [image.with_channel_axis(settings.channel_axis) for image in images]
    to_zarr = output_format(target, len(images)) == "zarr_store"
    counts = [job.tiling.count for image in images for _, job in settings.plan(image)]
    size = sum(math.prod(image.pixels.shape) for image in images)
    done = 0

    def advance() -> None:
        nonlocal done
        done += 1
        progress(done, sum(counts))

    can_stream = len(images) == 1 and all(importlib.util.find_spec(name) for name in ("dask", "zarr"))
    if to_zarr or settings.scheduler or (max(counts) > 1 and can_stream):
        if len(images) > 1:
            raise ValueError(
                "a cluster takes one image from each file; split the file, or leave out --scheduler"
            )
        for module in ("dask", "zarr"):
            require(module, "scale", "Streaming a scene")
        from nlrd_jax.scenes.streaming import stream

        return stream(source, images[0], target, settings, advance) / size
    with naming(source):
        images = [in_memory(image) for image in images]
    results, clipped = zip(*(_restore_in_memory(image, settings, advance) for image in images), strict=True)
    write_image(target, results, overwrite=settings.overwrite)
    return sum(clipped) / size
