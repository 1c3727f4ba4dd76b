"""From one image file to another."""

import dataclasses
import functools
import importlib.util
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nlrd_jax.cli._jobs.blurs import Search, Tell
from nlrd_jax.cli._jobs.settings import Part, Plan, Settings, Tally
from nlrd_jax.errors import require
from nlrd_jax.io._atomic import check_writable
from nlrd_jax.io.files import check_holds, in_memory, naming, open_images, output_format, sniff, write_image
from nlrd_jax.io.image import Image, ReadOptions
from nlrd_jax.io.values import with_pixels
from nlrd_jax.restoration._driver import Threads, drive
from nlrd_jax.restoration._job import Restored
from nlrd_jax.restoration._tiling import Tile

# Called with the tiles done, the tiles in all if that is known, and the stage.
Progress = Callable[[int, int | None, str], None]

_EVERYDAY = {"jpeg", "png", "webp", "avif", "heic", "bmp"}
_FEW_VALUES = 80_000_000


class Outcome(NamedTuple):
    """The share of values that were clipped, the count of defects, what was chosen, and each image's plan."""

    clipped: float
    defects: int
    choices: frozenset[str]
    plans: list[Plan]


def _keep(pixels: np.ndarray, part: Part, tile: Tile, restored: Restored) -> Tally:
    window = part.job.place(tile)
    pixels[part.target.place(window)], clipped = part.target.encode(restored.values, window)
    return Tally(clipped, restored.left_out)


def _restore_in_memory(
    source: Path, plan: Plan, settings: Settings, advance: Callable[[int], None]
) -> tuple[Image, Tally]:
    with naming(source):
        image = in_memory(plan.image)
        result = image if settings.scale == 1 else in_memory(plan.result)
    pixels, tally = result.pixels.astype(plan.dtype), Tally()
    for part in plan.parts:
        slab, target = (
            dataclasses.replace(part.source, image=image),
            dataclasses.replace(part.target, image=result),
        )
        executor = Threads(slab.read, settings.workers or part.job.workers)
        calibration, counts = drive(
            part.job, executor, functools.partial(_keep, pixels, part._replace(target=target))
        )
        tally = tally.plus(Tally.of(part.job, calibration))
        advance(0)
        for count in counts:
            tally = tally.plus(count)
            advance(1)
    return with_pixels(tally.noted_in(result), pixels, settings.floats), tally


def restore_file(source: Path, target: Path, settings: Settings, progress: Progress, tell: Tell) -> Outcome:
    """Restore every image in a file. `tell` is given what the user should know."""
    check_writable(target, settings.overwrite)
    images = open_images(source, ReadOptions(settings.max_pixels, lazy=True))
    written_as = output_format(target, len(images))

    def check(result: Image, dtype: np.dtype) -> None:
        check_holds(
            target, [with_pixels(result, result.pixels, settings.floats)], [dtype], settings.overwrite
        )

    progress(0, None, "finding the blur" if isinstance(settings.kernel, Search) else "reading")
    plans = [settings.plan(image.with_channel_axis(settings.channel_axis), tell, check) for image in images]
    size, done = sum(math.prod(plan.result.pixels.shape) for plan in plans), 0
    counts = [part.job.tiling.count for plan in plans for part in plan.parts]

    def advance(tiles: int) -> None:
        nonlocal done
        done += tiles
        progress(done, sum(counts) if done else None, "restoring" if done < sum(counts) else "writing")

    progress(0, None, "measuring the noise and finding outliers")
    can_stream = importlib.util.find_spec("zarr") is not None
    # A photograph is in memory anyway, and is done too soon for resuming to repay its cost.
    is_photograph = {written_as, sniff(source)} <= _EVERYDAY and size < _FEW_VALUES
    if settings.scheduler or (can_stream and max(counts) > 1 and not is_photograph):
        for module in ("zarr", "dask", "distributed") if settings.scheduler else ("zarr",):
            require(module, "scale", "Streaming a scene")
        from nlrd_jax.cli._jobs.streaming import stream

        tallies = [stream(source, plans, target, settings, advance)]
    else:
        results = [_restore_in_memory(source, plan, settings, advance) for plan in plans]
        write_image(target, [image for image, _ in results], overwrite=settings.overwrite)
        tallies = [tally for _, tally in results]
    total = functools.reduce(Tally.plus, tallies)
    return Outcome(total.clipped / size, total.defects, total.choices, plans)
