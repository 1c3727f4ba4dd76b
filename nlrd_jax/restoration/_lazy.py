"""A job as a Dask graph."""

import functools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np

from nlrd_jax._observation.calibration import Calibration
from nlrd_jax._observation.survey import Survey, Window, merge, survey_sides, windows, with_gaps
from nlrd_jax._support.threads import alone
from nlrd_jax.restoration._job import Job
from nlrd_jax.restoration._tiling import Tile

_FAN_IN = 4


def task(function: Callable[..., Any], *bound: Any) -> Any:
    """A delayed function, with leading arguments that Dask does not search for other tasks."""
    return dask.delayed(functools.partial(function, *bound), name=function.__name__, pure=False)


def merged(surveys: list[Any]) -> Any:
    """Merge delayed surveys in a tree, so that few are held at once."""
    while len(surveys) > 1:
        surveys = [dask.delayed(merge)(*surveys[i : i + _FAN_IN]) for i in range(0, len(surveys), _FAN_IN)]
    return surveys[0]


def _survey(job: Job, window: Window, part: np.ndarray) -> Survey:
    return job.survey(window, with_gaps(part))


@alone()
def _restore(
    job: Job, tile: Tile, dtype: np.dtype, calibration: Calibration, *parts: np.ndarray
) -> np.ndarray:
    return job.restore_tile(tile, calibration, [with_gaps(part) for part in parts]).astype(dtype)


def _fetch_and_call(function: Callable[..., Any], parts: Sequence[Any], *arguments: Any) -> Any:
    return function(*arguments, *dask.compute(*parts, scheduler="synchronous"))


def restore_lazily(job: Job, bands: Any, mask: Any, dtype: np.dtype) -> Any:
    """The restored `(bands, *space)` array. Nothing is read until it is computed."""
    if mask is not None:
        mask = da.broadcast_to(da.asarray(mask), bands.shape).rechunk(bands.chunks)
        bands = da.map_blocks(with_gaps, bands, mask, dtype=float)
    persisted = "distributed" in sys.modules and sys.modules["distributed"].futures_of(bands)

    def on(places: Sequence[Window], function: functools.partial[Any], *arguments: Any) -> Any:
        parts = [bands[:, *window] for window in places]
        if persisted:
            return task(function.func, *function.args)(*arguments, *parts)
        # Each task fetches its own windows. As shared dependencies, every chunk of the source would
        # stay in memory from the survey until its tile's turn.
        return task(_fetch_and_call, function, [dask.optimize(part)[0] for part in parts])(*arguments)

    shape = job.tiling.shape
    surveys = [on([w], functools.partial(_survey, job, w)) for w in windows(shape, survey_sides(len(shape)))]
    calibration = task(Job.calibrate, job)(merged(surveys))
    counts = (math.ceil(n / side) for n, side in zip(shape, job.tiling.sides, strict=True))
    blocks = np.empty([1, *counts], object)
    for place, tile in zip(np.ndindex(blocks.shape), job.tiling, strict=True):
        values = on(tile.sources, functools.partial(_restore, job, tile, dtype), calibration)
        extent = (len(bands), *(span.stop - span.start for span in job.place(tile)))
        blocks[place] = da.from_delayed(values, extent, dtype)
    return da.block(blocks.tolist())
