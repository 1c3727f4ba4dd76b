"""The one way through a scene: gather its statistics, calibrate what its tiles share, and restore each.

An executor decides where that work runs and how pixels are read. A sink decides where the results go.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from nlrd_jax._estimate.statistics import Statistics, merge
from nlrd_jax._numerics.shapes import Bands, Window
from nlrd_jax._numerics.threads import alone, in_order
from nlrd_jax.restoration._evidence import Evidence
from nlrd_jax.restoration._job import Calibration, Job, Restored
from nlrd_jax.restoration._tiling import Tile

Reader = Callable[[Window], Bands]
Result = TypeVar("Result")


class Task(NamedTuple, Generic[Result]):
    """A function whose last argument is a list of these windows of the scene."""

    function: Callable[..., Result]
    windows: Sequence[Window]


class Executor(Protocol):
    """A lazy one returns promises in place of the values that are named here."""

    def calibrated(
        self, passes: Sequence[Task[Statistics]], calibrate: Callable[[Statistics], Calibration]
    ) -> Calibration:
        """Run the passes, and calibrate their union."""

    def each(self, tasks: Sequence[Task[Result]], calibration: Calibration) -> Iterable[Result]:
        """Run the tasks, with `calibration` as their first argument."""


@dataclasses.dataclass(frozen=True)
class Threads:
    """The executor of this process. If `is_strict`, a tile takes no second thread for its planes."""

    read: Reader
    workers: int
    is_strict: bool = False

    def _run(self, tasks: Sequence[Task[Result]], *first: Calibration) -> Iterator[Result]:
        def run(task: Task[Result]) -> Result:
            with alone() if self.is_strict else contextlib.nullcontext():
                return task.function(*first, [self.read(window) for window in task.windows])

        return in_order(run, tasks, self.workers)

    def calibrated(
        self, passes: Sequence[Task[Statistics]], calibrate: Callable[[Statistics], Calibration]
    ) -> Calibration:
        return calibrate(functools.reduce(merge, self._run(passes)))

    def each(self, tasks: Sequence[Task[Result]], calibration: Calibration) -> Iterable[Result]:
        return self._run(tasks, calibration)


def calibrate(job: Job, executor: Executor) -> Calibration:
    """The first half of `drive`, which gives the scene's capture."""
    passes = [Task(functools.partial(job.gather, window), [window]) for window in job.parts_to_read]
    return executor.calibrated(passes, job.calibrate)


def _restore(
    job: Job,
    tile: Tile,
    sink: Callable[[Tile, Restored], Result],
    calibration: Calibration,
    parts: Sequence[Bands],
) -> Result:
    return sink(tile, job.restore_tile(tile, calibration, parts))


def drive(
    job: Job,
    executor: Executor,
    sink: Callable[[Tile, Restored], Result],
    tiles: Iterable[Tile] | None = None,
) -> tuple[Calibration, Iterable[Result]]:
    """Restore some tiles, or all. `sink` gets each one's values where they were made."""
    calibration = calibrate(job, executor)
    chosen = job.tiling if tiles is None else tiles
    tasks = [Task(functools.partial(_restore, job, tile, sink), tile.sources) for tile in chosen]
    return calibration, executor.each(tasks, calibration)


def inspect_tiles(
    job: Job, threads: Threads, calibration: Calibration, tiles: Sequence[Tile]
) -> Iterator[tuple[Tile, tuple[Bands, Evidence]]]:
    """Each tile with its result and its evidence."""
    tasks = [Task(functools.partial(job.inspect_tile, tile), tile.sources) for tile in tiles]
    return zip(tiles, threads.each(tasks, calibration), strict=True)


def error_tiles(job: Job, read: Reader) -> Iterator[tuple[Tile, np.ndarray]]:
    """Each tile with its standard deviation. They take turns, since each holds its derivatives too."""
    calibration = calibrate(job, Threads(read, job.workers))
    for tile in job.tiling:
        yield tile, job.error_tile(tile, calibration, list(map(read, tile.sources)))
