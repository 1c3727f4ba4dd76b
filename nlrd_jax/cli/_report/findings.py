"""Restoring parts of a file again, to gather their evidence."""

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from nlrd_jax._numerics.shapes import Shape, Window
from nlrd_jax.cli._jobs.settings import Part, Plan
from nlrd_jax.restoration._driver import Threads, calibrate, inspect_tiles
from nlrd_jax.restoration._evidence import Evidence
from nlrd_jax.restoration._job import Calibration

Item = TypeVar("Item")

# The most that a report shows: planes or volumes that are restored apart, and pixels in all of them.
_PARTS, _PIXELS, _DEEPEST = 24, 13_000_000, 96


class Finding(NamedTuple):
    """What was calibration for one plane or volume, and the evidence in a window of it."""

    part: Part
    calibration: Calibration
    window: Window
    evidence: Evidence


def evenly(items: Sequence[Item], most: int) -> list[Item]:
    """At most so many items, from the first to the last."""
    return [items[i] for i in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]


def middle(shape: Shape, pixels: float) -> Window:
    """The middle of a plane or a volume, with at most so many pixels."""
    *deep, rows, columns = shape
    deep = [min(n, _DEEPEST) for n in deep]
    area = pixels / math.prod(deep)
    columns = min(columns, max(int(area / min(rows, math.sqrt(area))), 1))
    sides = (*deep, min(rows, max(int(area / columns), 1)), columns)
    return tuple(slice((n - side) // 2, (n + side) // 2) for n, side in zip(shape, sides, strict=True))


def find(part: Part, source: Path, window: Window) -> Finding:
    threads = Threads(part.reader(source), part.job.workers)
    whole = Evidence.empty((len(part.source.bands), *(span.stop - span.start for span in window)))

    def shared(core: Window, origin: Window) -> Window:
        spans = zip(core, window, origin, strict=True)
        return tuple(
            slice(max(a.start, b.start) - o.start, min(a.stop, b.stop) - o.start) for a, b, o in spans
        )

    tiles = [tile for tile in part.job.tiling if all(s.start < s.stop for s in shared(tile.core, window))]
    # The first pass has given its warnings.
    with warnings.catch_warnings(action="ignore"):
        calibration = calibrate(part.job, threads)
        for tile, (_, evidence) in inspect_tiles(part.job, threads, calibration, tiles):
            for array, values in zip(whole, evidence, strict=True):
                array[:, *shared(tile.core, window)] = values[:, *shared(tile.core, tile.core)]
    return Finding(part, calibration, window, whole)


def to_show(plans: Sequence[Plan], source: Path) -> list[Finding]:
    """The findings for as much of a file as a page can hold."""
    parts = evenly(list(itertools.chain.from_iterable(plan.parts for plan in plans)), _PARTS)
    pixels = _PIXELS / len(parts) / parts[0].job.request.operator.scale ** 2
    return [find(part, source, middle(part.source.shape, pixels)) for part in parts]


def of_whole(plan: Plan, source: Path) -> Iterator[Finding]:
    return (find(part, source, tuple(slice(0, n) for n in part.source.shape)) for part in plan.parts)
