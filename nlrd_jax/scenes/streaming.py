"""Restoring a scene from file to file in bounded memory, with each task reading its own window."""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nlrd_jax._observation.calibration import Calibration
from nlrd_jax._observation.survey import Survey, Window, survey_sides, windows
from nlrd_jax.io._side_files import side_files
from nlrd_jax.io.files import naming, write_image
from nlrd_jax.io.values import Slab, with_pixels
from nlrd_jax.restoration._job import Job
from nlrd_jax.restoration._lazy import merged, task
from nlrd_jax.restoration._tiling import Tile
from nlrd_jax.scenes.engines import engine
from nlrd_jax.scenes.settings import Plan, Settings, Tally
from nlrd_jax.scenes.staging import Staging

# Two tiles of this size fit in 2 GB with any preset. XLA spreads even one over all cores.
_PAIRED_PIXELS = 750_000


def _fingerprint(source: Path, plans: Sequence[Plan]) -> str:
    """What must not have changed for finished tiles to be kept."""
    files = sorted(source.rglob("*")) if source.is_dir() else [source, *side_files(source)]
    digest = hashlib.sha256(
        ascii([(x.resolve(), x.stat().st_size, x.stat().st_mtime_ns) for x in files]).encode()
    )
    for image, (slab, *_), job in plans:
        leaves, structure = jax.tree.flatten(job.model)
        request = dataclasses.asdict(job.request) | {"kernel": job.request.kernel.shape}
        digest.update(ascii((structure, request, job.tiling, image.axes, slab.linear, slab.dtype)).encode())
        for array in (job.request.kernel, 0 if slab.mask is None else slab.mask, *leaves):
            digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()


def _layout(plan: Plan) -> dict[str, Any]:
    """An array like the image, with a chunk for each tile."""
    image, (slab, *_), job = plan
    sides = dict(zip(slab.spatial, job.tiling.sides, strict=True))
    lengths = enumerate(zip(image.axes, image.pixels.shape, strict=True))
    chunks = tuple(sides.get(i, n if axis == "S" else 1) for i, (axis, n) in lengths)
    return {"shape": image.pixels.shape, "dtype": slab.dtype, "chunks": chunks}


def _survey(source: Path, job: Job, slab: Slab, window: Window) -> Survey:
    with naming(source):
        return job.survey(window, slab.read(window))


def _restore(
    slab: Slab, job: Job, calibration: Calibration, tile: Tile, staging: Staging, name: str, image: int
) -> int:
    values = job.restore_tile(tile, calibration, [slab.read(window) for window in tile.sources])
    pixels, clipped = slab.encode(values, tile.core)
    staging.store(name, image, slab.place(tile.core), pixels, clipped)
    return clipped


def stream(
    source: Path, plans: Sequence[Plan], target: Path, settings: Settings, advance: Callable[[], None]
) -> Tally:
    """Restore a file's images into `target`, resuming if it can."""
    largest, tally = max(math.prod(plan.job.tiling.grid) for plan in plans), Tally()
    slabs = [(image, slab, plan.job) for image, plan in enumerate(plans) for slab in plan.slabs]
    with engine(settings.scheduler, settings.workers or (2 if largest <= _PAIRED_PIXELS else 1)) as compute:
        staging = Staging.open(
            target, _fingerprint(source, plans), settings.overwrite, list(map(_layout, plans))
        )
        for number, (image, slab, job) in enumerate(slabs):
            waiting = {}
            for place, tile in enumerate(job.tiling):
                if (count := staging.clipped(f"{number}-{place}")) is None:
                    waiting[f"{number}-{place}"] = tile
                else:
                    tally = tally.plus(count)
                    advance()
            if not waiting:
                continue
            try:
                parts = windows(slab.shape, survey_sides(len(slab.shape)))
                (found,) = compute(
                    [merged([task(_survey, source, job, slab, w)() for w in parts])], lambda: None
                )
                calibration = job.calibrate(found, allow_empty=True)
                tasks = [
                    task(_restore, slab, job, calibration, tile, staging, name, image)()
                    for name, tile in waiting.items()
                ]
                tally = tally.plus(sum(compute(tasks, advance)), calibration.defects)
            except ValueError:
                staging.discard_if_empty()
                raise
    results = [with_pixels(plan.image, staging.pixels(i), settings.floats) for i, plan in enumerate(plans)]
    write_image(target, results, overwrite=settings.overwrite)
    staging.discard()
    return tally
