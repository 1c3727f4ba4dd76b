"""More processes for a folder of small files, whose time goes too much in Python for threads to share it."""

import collections
import contextlib
import importlib
import io
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from nlrd_jax._numerics.threads import alone
from nlrd_jax.cli import _process, terminal

# Returns whether it failed.
Attempt = Callable[[Path], bool]
Helper = subprocess.Popen[bytes]

_SMALL = 2**21  # bytes
_FEWEST = 4


def sorted_out(sources: Sequence[Path], processes: int) -> tuple[list[Path], list[Path]]:
    """The files to share among processes, and the others, which have tiles to share among threads."""
    is_small = {path: os.path.isfile(path) and path.stat().st_size < _SMALL for path in sources}  # noqa: PTH113
    # A second process would find the memory of an accelerator taken.
    can_share = processes > 1 and _process.is_ours and not _process.may_use_accelerator()
    if not can_share or sum(is_small.values()) < _FEWEST:
        return [], list(sources)
    return [x for x in sources if is_small[x]], [x for x in sources if not is_small[x]]


def serve() -> None:
    """A helper's life: be sent the work, and then one file at a time. It ends when its input does."""
    requests, replies = sys.stdin.buffer, sys.stdout.buffer
    sys.stdout = io.StringIO()
    _process.take_over()
    _process.show_warnings_briefly()
    _process.start_jax(solves_only=True)
    importlib.import_module("nlrd_jax.cli._jobs.files")
    attempt = pickle.load(requests)
    reply: object = None
    while True:
        pickle.dump(reply, replies)
        replies.flush()
        with terminal.held() as lines, alone():
            reply = attempt(pickle.load(requests)), lines


@contextlib.contextmanager
def started(count: int, apart: bool = False) -> Iterator[list[Helper]]:
    """Helpers, which load JAX while this process does. If `apart`, each process keeps to its own cores."""
    # Unlike `multiprocessing`, this runs none of the caller's script again.
    script = f"import sys; sys.path[:] = {sys.path!a}; import {__name__}; {__name__}.serve()"
    helpers = [
        subprocess.Popen(
            [sys.executable, "-c", script],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        for _ in range(count)
    ]
    try:
        if apart and helpers and hasattr(os, "sched_setaffinity"):
            # XLA starts a thread for each core that it may use, and those of two processes would collide.
            cores = sorted(os.sched_getaffinity(0))
            for place, pid in enumerate([0, *(helper.pid for helper in helpers)]):
                os.sched_setaffinity(pid, cores[place :: count + 1])
        yield helpers
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()


def _ask(helper: Helper, request: object) -> tuple[bool, list[tuple[str, bool]]]:
    assert helper.stdin and helper.stdout
    pickle.dump(request, helper.stdin)
    helper.stdin.flush()
    return pickle.load(helper.stdout)


def share(helpers: Sequence[Helper], sources: Sequence[Path], attempt: Attempt) -> int:
    """Attempt each file, here or in a helper, and count the failures. A lost helper's file is done here."""
    waiting, busy = collections.deque(sources), [threading.Lock() for _ in helpers]
    failures: list[bool] = []
    unfinished: set[Path] = set()

    def taken() -> Iterator[Path]:
        with contextlib.suppress(IndexError):
            while True:
                yield waiting.popleft()

    def feed(helper: Helper, lock: threading.Lock) -> None:
        with contextlib.suppress(OSError, EOFError, pickle.PickleError):
            _ask(helper, attempt)
            with lock:
                for source in taken():
                    unfinished.add(source)
                    failed, lines = _ask(helper, source)
                    unfinished.remove(source)
                    failures.append(failed)
                    terminal.release(lines)

    for pair in zip(helpers, busy, strict=True):
        threading.Thread(target=feed, args=pair, daemon=True).start()
    for source in taken():
        with terminal.held() as lines, alone():
            failures.append(attempt(source))
        terminal.release(lines)
    for lock in busy:
        lock.acquire()
    return sum(failures) + sum(map(attempt, unfinished))
