"""Messages and progress bars."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

from nlrd_jax._support.text import printable

# Each with whether it is a complaint.
Lines = list[tuple[str, bool]]

_holders: list[Lines] = []
_printing = threading.Lock()


def _encodable(message: object) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    return printable(message).encode(encoding, "backslashreplace").decode(encoding)


def release(lines: Lines) -> None:
    """Print lines, with no other thread's between them."""
    with _printing:
        for line, is_complaint in lines:
            print(_encodable(line), file=sys.stderr if is_complaint else sys.stdout, flush=True)


def _emit(line: str, is_complaint: bool) -> None:
    if _holders:
        _holders[-1].append((line, is_complaint))
    else:
        release([(line, is_complaint)])


def say(message: object = "") -> None:
    """One line of results."""
    _emit(str(message), False)


def complain(message: object) -> None:
    """One line about a problem."""
    _emit(f"nlrd: {message}", True)


@contextlib.contextmanager
def held() -> Iterator[Lines]:
    """Collect what is said of one file, to `release` it together."""
    _holders.append([])
    try:
        yield _holders[-1]
    finally:
        _holders.pop()


@contextlib.contextmanager
def progress(label: object) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of the work done and the total, which draws a bar if there is a terminal."""
    if _holders or not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(printable(label), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
