"""Restoring a scene from file to file in bounded memory, with each task reading its own window."""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from nlrd_jax.errors import FileError
from nlrd_jax.io.files import is_zarr, naming, output_format, write_image
from nlrd_jax.io.formats import zarr_store
from nlrd_jax.io.image import Image
from nlrd_jax.io.values import Slab, with_pixels
from nlrd_jax.restoration.calibration import Calibration
from nlrd_jax.restoration.job import Job
from nlrd_jax.restoration.lazy import merged, task
from nlrd_jax.restoration.survey import Survey, Window, survey, survey_sides, windows
from nlrd_jax.restoration.tiling import Tile
from nlrd_jax.scenes.engines import engine
from nlrd_jax.scenes.files import Settings
from nlrd_jax.scenes.staging import Staging

# Two tiles of this size fit in 2 GB with any preset. XLA spreads even one over all cores.
_PAIRED_PIXELS = 750_000


def _fingerprint(source: Path, slab: Slab, job: Job) -> str:
    """What must not have changed for finished tiles to be kept."""
    files = sorted(source.rglob("*")) if source.is_dir() else [source]
    stamps = [(str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    leaves, structure = jax.tree.flatten(job.model)
    settings = (
        stamps,
        structure,
        job.noise,
        job.data_range,
        job.tiling,
        job.boundary,
        slab.image.axes,
        slab.linear,
        slab.dtype,
    )
    arrays = b"".join(np.asarray(array).tobytes() for array in (job.kernel, *leaves))
    return hashlib.sha256(ascii((settings, job.kernel.shape)).encode() + arrays).hexdigest()


def _survey(source: Path, slab: Slab, window: Window) -> Survey:
    with naming(source):
        return survey(slab.read(window), [span.start for span in window])


def _restore(slab: Slab, job: Job, calibration: Calibration, tile: Tile, staging: Staging, name: str) -> int:
    values = job.restore_tile(tile, calibration, [slab.read(window) for window in tile.sources])
    pixels, clipped = slab.encode(values, tile.core)
    staging.store(name, slab.place(tile.core), pixels, clipped)
    return clipped


def stream(source: Path, image: Image, target: Path, settings: Settings, advance: Callable[[], None]) -> int:
    """Restore `image` into `target`, resuming if it can. Returns the number of clipped values."""
    to_zarr = output_format(target) == "zarr_store"
    if to_zarr and target.exists() and not is_zarr(target):
        raise FileError(
            f"{target}: exists and is not a Zarr store, so it is never replaced; choose another name"
        )
    if to_zarr and image.valid is not None:
        raise FileError(f"{target}: cannot hold the source's separate mask; write a .tif instead")
    plan = settings.plan(image)
    first, job = plan[0]
    sides = dict(zip(first.spatial, job.tiling.sides, strict=True))
    chunks = [
        sides.get(i, n if axis == "S" else 1)
        for i, (axis, n) in enumerate(zip(image.axes, image.pixels.shape, strict=True))
    ]
    clipped = 0
    workers = settings.workers or (2 if math.prod(job.tiling.grid) <= _PAIRED_PIXELS else 1)
    with engine(settings.scheduler, workers) as compute:
        staging = Staging.open(
            target,
            _fingerprint(source, first, job),
            settings.overwrite,
            shape=image.pixels.shape,
            dtype=first.dtype,
            chunks=tuple(chunks),
            attributes=zarr_store.attributes(with_pixels(image, image.pixels, settings.floats)),
        )
        for number, (slab, job) in enumerate(plan):
            waiting = {}
            for place, tile in enumerate(job.tiling):
                if (count := staging.clipped(f"{number}-{place}")) is None:
                    waiting[f"{number}-{place}"] = tile
                else:
                    clipped += count
                    advance()
            if not waiting:
                continue
            try:
                parts = windows(slab.shape, survey_sides(len(slab.shape)))
                (found,) = compute([merged([task(_survey, source, slab, w)() for w in parts])], lambda: None)
                calibration = job.calibrate(found, allow_empty=True)
                tasks = [
                    task(_restore, slab, job, calibration, tile, staging, name)()
                    for name, tile in waiting.items()
                ]
                clipped += sum(compute(tasks, advance))
            except ValueError:
                staging.discard_if_empty()
                raise
    if to_zarr:
        staging.publish(target, settings.overwrite)
    else:
        write_image(
            target, with_pixels(image, staging.pixels(), settings.floats), overwrite=settings.overwrite
        )
    staging.discard()
    return clipped
