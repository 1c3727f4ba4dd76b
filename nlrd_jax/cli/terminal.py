"""Messages and progress bars."""

import collections
import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Protocol

from nlrd_jax.io._text import printable

# Each with whether it is a complaint.
Lines = list[tuple[str, bool]]

# The latest lines of the command that is running, for its report.
transcript: collections.deque[str] = collections.deque(maxlen=60)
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
    transcript.append(line)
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


class Progress(Protocol):
    def __call__(self, done: int = 0, total: int | None = None, stage: str = "") -> None:
        """Show how much of the work is done, or which stage has begun."""


@contextlib.contextmanager
def progress(label: object, stage: str = "") -> Iterator[Progress]:
    """Yield a function that draws a bar, if there is a terminal."""
    if _holders or not sys.stderr.isatty():
        yield lambda done=0, total=None, stage="": None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.SpinnerColumn("line"),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeRemainingColumn(),
    )
    console = Console(stderr=True, soft_wrap=True)
    with bars.Progress(*columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task("", total=None)

        def show(done: int = 0, total: int | None = None, stage: str = "") -> None:
            title = printable(label) + f": {stage}" * bool(stage)
            bar.update(
                task, completed=done if total else None, total=total, description=title, refresh=not total
            )

        show(stage=stage)
        yield show
