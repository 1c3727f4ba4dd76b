"""Restoring a scene from file to file in bounded memory, with each task reading its own window."""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax
import numpy as np

from nlrd_jax.cli._jobs.settings import Part, Plan, Settings, Tally
from nlrd_jax.cli._jobs.staging import Layout, Staging
from nlrd_jax.io._side_files import side_files
from nlrd_jax.io.files import write_image
from nlrd_jax.io.values import with_pixels
from nlrd_jax.restoration._driver import Executor, Reader, Threads, drive
from nlrd_jax.restoration._job import Restored
from nlrd_jax.restoration._tiling import Tile


def _fingerprint(source: Path, plans: Sequence[Plan]) -> str:
    """What must not have changed for finished tiles to be kept."""
    files = sorted(source.rglob("*")) if source.is_dir() else [source, *side_files(source)]
    digest = hashlib.sha256(
        ascii([(x.resolve(), x.stat().st_size, x.stat().st_mtime_ns) for x in files]).encode()
    )
    for slab, _, job in (part for plan in plans for part in plan.parts):
        leaves, structure = jax.tree.flatten((job.model, job.request.operator, job.capture))
        request = vars(job.request) | {"operator": job.request.operator.extent}
        digest.update(
            ascii((structure, request, job.tiling, job.strength, slab.image.axes, slab.dtype)).encode()
        )
        for array in (0 if slab.mask is None else slab.mask, *leaves):
            digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()


def _layout(plan: Plan) -> Layout:
    """An array like the image, with a chunk for each tile."""
    image, (slab, _, job) = plan.result, plan.parts[0]
    sides = dict(zip(slab.spatial, job.request.operator.image_shape(job.tiling.sides), strict=True))
    lengths = enumerate(zip(image.axes, image.pixels.shape, strict=True))
    chunks = tuple(sides.get(i, n if axis == "S" else 1) for i, (axis, n) in lengths)
    return Layout(shape=image.pixels.shape, dtype=slab.dtype, chunks=chunks)


def _name(number: int, tile: Tile) -> str:
    return "-".join(map(str, [number, *(span.start for span in tile.core)]))


def _stage(staging: Staging, image: int, number: int, part: Part, tile: Tile, restored: Restored) -> Tally:
    window = part.job.place(tile)
    pixels, clipped = part.target.encode(restored.values, window)
    staging.store(_name(number, tile), image, part.target.place(window), pixels, clipped)
    return Tally(clipped, restored.left_out)


@contextlib.contextmanager
def _executors(address: str | None, workers: int) -> Iterator[Callable[[Reader], Executor]]:
    """What makes an executor for a reader: on threads here, or on the cluster at `address`."""
    if address is None:
        yield lambda read: Threads(read, workers, is_strict=True)
        return
    from nlrd_jax.cli._jobs.cluster import Cluster, connected

    with connected(address) as client:
        yield lambda read: Cluster(client, read)


def stream(
    source: Path, plans: Sequence[Plan], target: Path, settings: Settings, advance: Callable[[int], None]
) -> Tally:
    """Restore a file's images into `target`, resuming if it can."""
    slabs, tally = [(image, part) for image, plan in enumerate(plans) for part in plan.parts], Tally()
    workers = settings.workers or min(part.job.workers for _, part in slabs)
    layouts = list(map(_layout, plans))
    with (
        _executors(settings.scheduler, workers) as executor_for,
        Staging.open(target, _fingerprint(source, plans), settings.overwrite, layouts) as staging,
    ):
        for number, (image, part) in enumerate(slabs):
            waiting = []
            for tile in part.job.tiling:
                if (count := staging.clipped(_name(number, tile))) is None:
                    waiting.append(tile)
                else:
                    tally = tally.plus(Tally(count))
                    advance(1)
            if not waiting:
                continue
            sink = functools.partial(_stage, staging, image, number, part)
            calibration, counts = drive(part.job, executor_for(part.reader(source)), sink, waiting)
            tally = tally.plus(Tally.of(part.job, calibration))
            advance(0)
            for own in counts:
                tally = tally.plus(own)
                advance(1)
        results = [
            with_pixels(tally.noted_in(plan.result), staging.pixels(i), settings.floats)
            for i, plan in enumerate(plans)
        ]
        write_image(target, results, overwrite=settings.overwrite)
    return tally
