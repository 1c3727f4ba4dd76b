"""The executor that builds a Dask graph."""

import dataclasses
import functools
import math
import sys
from collections.abc import Callable, Sequence

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from nlrd_jax._estimate.statistics import Statistics, merge, with_gaps
from nlrd_jax._numerics.threads import alone
from nlrd_jax.restoration._driver import Result, Task, drive
from nlrd_jax.restoration._job import Calibration, Job, Restored
from nlrd_jax.restoration._tiling import Tile

_FAN_IN = 4


def delayed(function: Callable[..., object], *bound: object) -> Delayed:
    """A delayed function, with leading arguments that Dask does not search for other tasks."""
    return dask.delayed(functools.partial(function, *bound), name=function.__name__, pure=False)


def merged(passes: Sequence[Delayed]) -> Delayed:
    """Merge delayed passes in a tree, so that few are held at once."""
    while len(passes) > 1:
        passes = [dask.delayed(merge)(*passes[i : i + _FAN_IN]) for i in range(0, len(passes), _FAN_IN)]
    return passes[0]


@alone()
def _call(task: Task[Result], parts: Sequence[np.ndarray], *first: Calibration) -> Result:
    return task.function(*first, [with_gaps(part) for part in parts])


def _fetch_and_call(task: Task[Result], parts: Sequence[da.Array], *first: Calibration) -> Result:
    return _call(task, dask.compute(*parts, scheduler="synchronous"), *first)


@dataclasses.dataclass(frozen=True)
class Graph:
    """Promises the work on a Dask array of `(bands, *space)`, and reads nothing."""

    bands: da.Array

    def _promised(self, tasks: Sequence[Task[Result]], *first: Delayed) -> list[Delayed]:
        windows = [[self.bands[:, *window] for window in task.windows] for task in tasks]
        if "distributed" in sys.modules and sys.modules["distributed"].futures_of(self.bands):
            return [delayed(_call, task)(parts, *first) for task, parts in zip(tasks, windows, strict=True)]
        # Each task fetches its own windows. As shared dependencies, every chunk of the source would
        # stay in memory from the first pass until its tile's turn.
        return [
            delayed(_fetch_and_call, task, [dask.optimize(part)[0] for part in parts])(*first)
            for task, parts in zip(tasks, windows, strict=True)
        ]

    def calibrated(
        self, passes: Sequence[Task[Statistics]], calibrate: Callable[[Statistics], Calibration]
    ) -> Delayed:
        return delayed(calibrate)(merged(self._promised(passes)))

    def each(self, tasks: Sequence[Task[Result]], calibration: Delayed) -> list[Delayed]:
        return self._promised(tasks, calibration)


def _converted(dtype: np.dtype, tile: Tile, restored: Restored) -> np.ndarray:
    return restored.values.astype(dtype)


def restore_lazily(
    job: Job, bands: da.Array, mask: np.ndarray | da.Array | None, dtype: np.dtype
) -> da.Array:
    """The restored `(bands, *space)` array. Nothing is read until it is computed."""
    if mask is not None:
        mask = da.broadcast_to(da.asarray(mask), bands.shape).rechunk(bands.chunks)
        bands = da.map_blocks(with_gaps, bands, mask, dtype=float)
    _, promises = drive(job, Graph(bands), functools.partial(_converted, dtype))  # type: ignore[arg-type]
    arrays = [
        da.from_delayed(values, (len(bands), *(span.stop - span.start for span in job.place(tile))), dtype)
        for values, tile in zip(promises, job.tiling, strict=True)
    ]
    if len(arrays) == 1:
        return arrays[0]
    counts = (math.ceil(n / side) for n, side in zip(job.tiling.shape, job.tiling.sides, strict=True))
    blocks = np.empty([1, *counts], object)
    for place, array in zip(np.ndindex(blocks.shape), arrays, strict=True):
        blocks[place] = array
    return da.block(blocks.tolist())
