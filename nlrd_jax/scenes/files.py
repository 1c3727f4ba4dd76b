"""From one image file to another."""

import dataclasses
import importlib.util
import math
from collections.abc import Callable
from pathlib import Path

from nlrd_jax._support.atomic import check_writable
from nlrd_jax.errors import require
from nlrd_jax.io.files import check_holds, in_memory, naming, open_images, write_image
from nlrd_jax.io.image import Image, ReadOptions
from nlrd_jax.io.values import with_pixels
from nlrd_jax.scenes.settings import Plan, Settings, Tally

# Called with the tiles done and the tiles in all.
Progress = Callable[[int, int], None]


def _restore_in_memory(
    source: Path, plan: Plan, floats: bool, advance: Callable[[], None]
) -> tuple[Image, Tally]:
    with naming(source):
        image = in_memory(plan.image)
    pixels, tally = image.pixels.astype(plan.slabs[0].dtype), Tally()
    for slab in (dataclasses.replace(slab, image=image) for slab in plan.slabs):
        calibration = plan.job.calibrate(plan.job.survey_all(slab.read), allow_empty=True)
        tally = tally.plus(defects=calibration.defects)
        for window, values in plan.job.restore_all(calibration, slab.read):
            pixels[slab.place(window)], clipped = slab.encode(values, window)
            tally = tally.plus(clipped)
            advance()
    return with_pixels(image, pixels, floats), tally


def restore_file(source: Path, target: Path, settings: Settings, progress: Progress) -> tuple[float, int]:
    """Restore every image in a file. Returns the share of values that were clipped, and the defects."""
    check_writable(target, settings.overwrite)
    images = open_images(source, ReadOptions(settings.max_pixels, lazy=True))
    plans = [settings.plan(image.with_channel_axis(settings.channel_axis)) for image in images]
    shells = [with_pixels(plan.image, plan.image.pixels, settings.floats) for plan in plans]
    check_holds(target, shells, [plan.slabs[0].dtype for plan in plans])
    size, done = sum(math.prod(image.pixels.shape) for image in images), 0
    tiles = sum(plan.job.tiling.count * len(plan.slabs) for plan in plans)

    def advance() -> None:
        nonlocal done
        done += 1
        progress(done, tiles)

    can_stream = all(importlib.util.find_spec(name) for name in ("dask", "zarr"))
    if settings.scheduler or (can_stream and any(plan.job.tiling.count > 1 for plan in plans)):
        for module in ("dask", "zarr"):
            require(module, "scale", "Streaming a scene")
        from nlrd_jax.scenes.streaming import stream

        tallies = [stream(source, plans, target, settings, advance)]
    else:
        results = [_restore_in_memory(source, plan, settings.floats, advance) for plan in plans]
        write_image(target, [image for image, _ in results], overwrite=settings.overwrite)
        tallies = [tally for _, tally in results]
    return sum(tally.clipped for tally in tallies) / size, sum(tally.defects for tally in tallies)
