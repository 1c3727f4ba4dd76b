"""A second core for work that one solve cannot share: other files, tiles or planes."""

import collections
import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_here = threading.local()
_libraries, _blas_turn = functools.cache(ThreadpoolController), threading.RLock()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Keep the work inside on this thread, since others have theirs or the user asked for one."""
    before, _here.is_alone = getattr(_here, "is_alone", False), True
    try:
        yield
    finally:
        _here.is_alone = before


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """For small NumPy products. BLAS threads would spin afterwards, and take a core from the solver."""
    # The limit is the whole process's, so two threads at once could leave it in place.
    with _blas_turn, _libraries().limit(limits=1, user_api="blas"):
        yield


def in_order(function: Callable[[Item], Result], items: Iterable[Item], workers: int = 2) -> Iterator[Result]:
    """`map` on some threads, a few items ahead of the reader. Only the outermost such call takes any."""
    import jax

    rest, device = iter(items), jax.config.jax_default_device  # type: ignore[attr-defined]
    first = list(itertools.islice(rest, 2))
    items = itertools.chain(first, rest)
    if min(workers, cores(), len(first)) < 2 or getattr(_here, "is_alone", False):
        yield from map(function, items)
        return

    def work(item: Item) -> Result:
        with alone(), jax.default_device(device):
            return function(item)

    pool, waiting = ThreadPoolExecutor(workers), collections.deque[Future[Result]]()
    try:
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) > 2 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def side_by_side(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`in_order`, as a list."""
    return list(in_order(function, items))
