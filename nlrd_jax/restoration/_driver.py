"""The one way through a scene: survey it, settle what its tiles share, and restore each tile.

An executor decides where that work runs and how pixels are read. A sink decides where the results go.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

from nlrd_jax._estimate.statistics import Survey, merge
from nlrd_jax._numerics.shapes import Bands, Window
from nlrd_jax._numerics.threads import alone, in_order
from nlrd_jax.restoration._evidence import Evidence
from nlrd_jax.restoration._job import Job, Restored, Settled
from nlrd_jax.restoration._tiling import Tile

Reader = Callable[[Window], Bands]
Result = TypeVar("Result")


class Task(NamedTuple, Generic[Result]):
    """A function whose last argument is a list of these windows of the scene."""

    function: Callable[..., Result]
    windows: Sequence[Window]


class Executor(Protocol):
    """A lazy one returns promises in place of the values that are named here."""

    def settled(self, surveys: Sequence[Task[Survey]], settle: Callable[[Survey], Settled]) -> Settled:
        """Run the surveys, and settle their union."""

    def each(self, tasks: Sequence[Task[Result]], settled: Settled) -> Iterable[Result]:
        """Run the tasks, with `settled` as their first argument."""


@dataclasses.dataclass(frozen=True)
class Threads:
    """The executor of this process. If `is_strict`, a tile takes no second thread for its planes."""

    read: Reader
    workers: int
    is_strict: bool = False

    def _run(self, tasks: Sequence[Task[Result]], *first: Settled) -> Iterator[Result]:
        def run(task: Task[Result]) -> Result:
            with alone() if self.is_strict else contextlib.nullcontext():
                return task.function(*first, [self.read(window) for window in task.windows])

        return in_order(run, tasks, self.workers)

    def settled(self, surveys: Sequence[Task[Survey]], settle: Callable[[Survey], Settled]) -> Settled:
        return settle(functools.reduce(merge, self._run(surveys)))

    def each(self, tasks: Sequence[Task[Result]], settled: Settled) -> Iterable[Result]:
        return self._run(tasks, settled)


def settle(job: Job, executor: Executor) -> Settled:
    """The first half of `drive`, which gives the scene's capture."""
    surveys = [Task(functools.partial(job.survey, window), [window]) for window in job.survey_windows]
    return executor.settled(surveys, job.settle)


def _restore(
    job: Job, tile: Tile, sink: Callable[[Tile, Restored], Result], settled: Settled, parts: Sequence[Bands]
) -> Result:
    return sink(tile, job.restore_tile(tile, settled, parts))


def drive(
    job: Job,
    executor: Executor,
    sink: Callable[[Tile, Restored], Result],
    tiles: Iterable[Tile] | None = None,
) -> tuple[Settled, Iterable[Result]]:
    """Restore some tiles, or all. `sink` gets each one's values where they were made."""
    settled = settle(job, executor)
    chosen = job.tiling if tiles is None else tiles
    tasks = [Task(functools.partial(_restore, job, tile, sink), tile.sources) for tile in chosen]
    return settled, executor.each(tasks, settled)


def inspect_tiles(
    job: Job, threads: Threads, settled: Settled, tiles: Sequence[Tile]
) -> Iterator[tuple[Tile, tuple[Bands, Evidence]]]:
    """Each tile with its result and its evidence."""
    tasks = [Task(functools.partial(job.inspect_tile, tile), tile.sources) for tile in tiles]
    return zip(tiles, threads.each(tasks, settled), strict=True)
