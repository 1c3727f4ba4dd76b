"""Messages and progress bars."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from nlrd_jax._support.text import printable


def _encodable(message: object) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    return printable(message).encode(encoding, "backslashreplace").decode(encoding)


def say(message: object = "") -> None:
    """One line of results."""
    print(_encodable(message), flush=True)


def complain(message: object) -> None:
    """One line about a problem."""
    print(f"nlrd: {_encodable(message)}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress(label: object) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of the work done and the total, which draws a bar if there is a terminal."""
    if not sys.stderr.isatty():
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
