"""Running delayed tasks on Dask's local scheduler or on a cluster."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

import dask
from dask.callbacks import Callback

from nlrd_jax.errors import require

# Computes the tasks, calls back as each one ends, and returns their results.
Engine = Callable[[Sequence[Any], Callable[[], None]], Sequence[Any]]

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60
_POLL_SECONDS = 2


def _lost(cause: str) -> ValueError:
    return ValueError(f"{cause}; finished tiles are kept, so mend the cluster and repeat the command")


@contextlib.contextmanager
def engine(address: str | None, workers: int) -> Iterator[Engine]:
    """Threads in this process, or the dask.distributed scheduler at `address`."""

    def locally(tasks: Sequence[Any], advance: Callable[[], None]) -> Sequence[Any]:
        keys = {task.key for task in tasks}
        with Callback(posttask=lambda key, *_: advance() if key in keys else None):
            return dask.compute(*tasks, scheduler="threads", num_workers=workers, optimize_graph=False)

    if address is None:
        yield locally
        return
    distributed = require("distributed", "scale", "--scheduler")

    def remotely(tasks: Sequence[Any], advance: Callable[[], None]) -> Sequence[Any]:
        # Results are taken as they come, so that a worker's death cannot undo finished tiles.
        places = {future: place for place, future in enumerate(client.compute(list(tasks)))}
        results = [None] * len(places)
        attended = time.monotonic()
        while places:
            if client.status != "running":
                raise _lost("the scheduler was lost")
            try:
                done, _ = distributed.wait(list(places), _POLL_SECONDS, "FIRST_COMPLETED")
            except TimeoutError:
                attended = time.monotonic() if client.nthreads() else attended
                if time.monotonic() - attended > _WORKER_SECONDS:
                    raise _lost("every worker was lost") from None
                continue
            for future in done:
                results[places.pop(future)] = future.result()
                advance()
        return results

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
            yield remotely
        except distributed.KilledWorker as error:
            raise _lost(
                "a tile killed its worker, perhaps for want of memory; try a smaller --tile"
            ) from error
        except (CancelledError, ConnectionError, distributed.comm.CommClosedError) as error:
            raise _lost("the scheduler was lost") from error
