"""The executor that runs on a dask.distributed cluster, with each task reading its own windows."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError

import distributed
from dask.delayed import Delayed

from nlrd_jax._estimate.statistics import Statistics
from nlrd_jax._numerics.threads import alone
from nlrd_jax.restoration._driver import Reader, Result, Task
from nlrd_jax.restoration._job import Calibration
from nlrd_jax.restoration._lazy import delayed, merged

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60
_POLL_SECONDS = 2


def _lost(cause: str) -> ValueError:
    return ValueError(f"{cause}; finished tiles are kept, so mend the cluster and repeat the command")


@alone()
def _read_and_call(task: Task[Result], read: Reader, *first: Calibration) -> Result:
    return task.function(*first, [read(window) for window in task.windows])


@dataclasses.dataclass(frozen=True)
class Cluster:
    """Results come in the order in which they are done."""

    client: distributed.Client
    read: Reader

    def _results(self, promises: Sequence[Delayed]) -> Iterator[Result]:
        # Results are taken as they come, so that a worker's death cannot undo finished tiles.
        waiting, attended = set(self.client.compute(list(promises))), time.monotonic()
        while waiting:
            if self.client.status != "running":
                raise _lost("the scheduler was lost")
            try:
                done, waiting = distributed.wait(list(waiting), _POLL_SECONDS, "FIRST_COMPLETED")
            except TimeoutError:
                attended = time.monotonic() if self.client.nthreads() else attended
                if time.monotonic() - attended > _WORKER_SECONDS:
                    raise _lost("every worker was lost") from None
                continue
            yield from (future.result() for future in done)

    def calibrated(
        self, passes: Sequence[Task[Statistics]], calibrate: Callable[[Statistics], Calibration]
    ) -> Calibration:
        union = merged([delayed(_read_and_call, task, self.read)() for task in passes])
        return calibrate(next(self._results([union])))

    def each(self, tasks: Sequence[Task[Result]], calibration: Calibration) -> Iterator[Result]:
        return self._results([delayed(_read_and_call, task, self.read, calibration)() for task in tasks])


@contextlib.contextmanager
def connected(address: str) -> Iterator[distributed.Client]:
    """A client of the scheduler at `address`, whose failures each become one line."""
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"no Dask scheduler answers at {address}; start one, or leave out --scheduler"
        ) from error
    with client, client.as_current():
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError as error:
            raise ValueError(
                f"the scheduler at {address} has no workers; start one with `dask worker`"
            ) from error
        try:
            yield client
        except distributed.KilledWorker as error:
            raise _lost(
                "a tile killed its worker, perhaps for want of memory; try a smaller --tile"
            ) from error
        except (CancelledError, ConnectionError, distributed.comm.CommClosedError) as error:
            raise _lost("the scheduler was lost") from error
