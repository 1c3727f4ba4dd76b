"""Restoring a scene from file to file in bounded memory, with each task reading its own window."""

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nlrd_jax._observation.calibration import Calibration
from nlrd_jax._observation.survey import Survey, Window, survey_sides, windows
from nlrd_jax._support.threads import alone
from nlrd_jax.io._side_files import side_files
from nlrd_jax.io.files import naming, write_image
from nlrd_jax.io.values import Slab, with_pixels
from nlrd_jax.restoration._job import Job
from nlrd_jax.restoration._lazy import merged, task
from nlrd_jax.restoration._tiling import Tile
from nlrd_jax.scenes.engines import engine
from nlrd_jax.scenes.settings import Part, Plan, Settings, Tally
from nlrd_jax.scenes.staging import Staging


def _fingerprint(source: Path, plans: Sequence[Plan]) -> str:
    """What must not have changed for finished tiles to be kept."""
    files = sorted(source.rglob("*")) if source.is_dir() else [source, *side_files(source)]
    digest = hashlib.sha256(
        ascii([(x.resolve(), x.stat().st_size, x.stat().st_mtime_ns) for x in files]).encode()
    )
    for slab, _, blur, job in (part for plan in plans for part in plan.parts):
        leaves, structure = jax.tree.flatten((job.model, blur))
        request = vars(job.request) | {"kernel": job.request.kernel.shape, "imaging": None}
        digest.update(
            ascii((structure, request, job.tiling, slab.image.axes, slab.linear, slab.dtype)).encode()
        )
        for array in (0 if slab.mask is None else slab.mask, *leaves):
            digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()


def _layout(plan: Plan) -> dict[str, Any]:
    """An array like the image, with a chunk for each tile."""
    image, (slab, _, _, job) = plan.result, plan.parts[0]
    sides = {axis: job.request.scale * n for axis, n in zip(slab.spatial, job.tiling.sides, strict=True)}
    lengths = enumerate(zip(image.axes, image.pixels.shape, strict=True))
    chunks = tuple(sides.get(i, n if axis == "S" else 1) for i, (axis, n) in lengths)
    return {"shape": image.pixels.shape, "dtype": slab.dtype, "chunks": chunks}


def _survey(source: Path, job: Job, slab: Slab, window: Window) -> Survey:
    with naming(source):
        return job.survey(window, slab.read(window))


@alone()
def _restore(
    part: Part, calibration: Calibration, tile: Tile, staging: Staging, name: str, image: int
) -> int:
    values = part.job.restore_tile(tile, calibration, [part.source.read(window) for window in tile.sources])
    pixels, clipped = part.target.encode(values, part.job.place(tile))
    staging.store(name, image, part.target.place(part.job.place(tile)), pixels, clipped)
    return clipped


def stream(
    source: Path, plans: Sequence[Plan], target: Path, settings: Settings, advance: Callable[[], None]
) -> Tally:
    """Restore a file's images into `target`, resuming if it can."""
    slabs, tally = [(image, part) for image, plan in enumerate(plans) for part in plan.parts], Tally()
    workers = settings.workers or min(part.job.workers for _, part in slabs)
    with engine(settings.scheduler, workers) as compute:
        staging = Staging.open(
            target, _fingerprint(source, plans), settings.overwrite, list(map(_layout, plans))
        )
        for number, (image, part) in enumerate(slabs):
            slab, job, waiting = part.source, part.job, {}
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
                    task(_restore, part, calibration, tile, staging, name, image)()
                    for name, tile in waiting.items()
                ]
                tally = tally.plus(sum(compute(tasks, advance)), calibration.defects)
            except ValueError:
                staging.discard_if_empty()
                raise
    results = [with_pixels(plan.result, staging.pixels(i), settings.floats) for i, plan in enumerate(plans)]
    write_image(target, results, overwrite=settings.overwrite)
    staging.discard()
    return tally
