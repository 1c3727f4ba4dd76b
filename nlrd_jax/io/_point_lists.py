"""Lists of stars or beads: a table with the columns x, y and, for a stack, z, counted from 0."""

import itertools
import re
from pathlib import Path

import numpy as np

from nlrd_jax.errors import FileError
from nlrd_jax.io._atomic import atomic
from nlrd_jax.io._kernel_text import Row, as_number, cells_of, lines_of, read_table
from nlrd_jax.io.image import Refusal

# The names that pandas, ImageJ, napari, scikit-image and photutils give a coordinate, the best first.
_NAMES = ("{}", "{}_?centroid", "{}_fit", "{}_?(peak|center|0|pos|init|m)", r"{} ?[(\[]p(x|ixels?)[)\]]")
_SYNONYMS = {"row": "y", "col": "x", "column": "x", "plane": "z"}
# A spreadsheet's errors, such as #DIV/0! and #N/A, begin as a comment does.
_COMMENT = re.compile(r"#(?!N/A|[A-Z][A-Z/0]+[!?])")


def _columns(header: list[str]) -> list[int] | None:
    """Where z, y and x are, if these cells name them."""
    names = [_SYNONYMS.get(name, name) for name in (cell.lower() for cell in header)]
    if len(numbered := [i for i, x in enumerate(names) if re.fullmatch(r"(axis|centroid)-\d", x)]) in (2, 3):
        return numbered
    for pattern in _NAMES:
        z, y, x = (
            [i for i, name in enumerate(names) if re.fullmatch(pattern.format(a), name)] for a in "zyx"
        )
        if len(y) == len(x) == 1:
            return z[:1] + y + x
    return None


def _in_columns(rows: list[Row], header: list[str], columns: list[int], decimal: str) -> np.ndarray:
    # A column of row numbers may have no cell in the header.
    skip, points = min((len(cells) for _, cells in rows), default=0) - len(header), []
    for number, cells in rows:
        own = [cells[i + (skip == 1)] if i + (skip == 1) < len(cells) else "" for i in columns]
        points.append([as_number(cell, decimal) for cell in own])
        if np.isnan(np.array(points[-1], float)).any() or len(cells) > len(header) + (skip == 1):
            raise Refusal(f"line {number} has {' '.join(cells)[:40]!r}, which does not fit the header")
    if not points:
        raise Refusal("has no line under its header")
    return np.array(points, float)


def _by_name(data: bytes) -> np.ndarray | None:
    """The points, if a line names their columns. The other columns may hold anything."""
    lines = list(enumerate(lines_of(data), 1))
    for (number, line), separator in itertools.product(lines, ";\t|, "):
        for _, header in cells_of([(number, line.lstrip("#"))], separator):
            if columns := _columns(header):
                rows = cells_of([x for x in lines[number:] if not _COMMENT.match(x[1])], separator)
                # Rules under the header and notes under the table hold no number.
                rows = [
                    x
                    for x in rows
                    if any(as_number(cell, mark) is not None for cell in x[1] for mark in ".,")
                ]
                has_commas = any(re.fullmatch(r"-?\d*,\d+", cell) for _, cells in rows for cell in cells)
                return _in_columns(rows, header, columns, "," if has_commas else ".")
    return None


def read_points(path: Path) -> np.ndarray:
    """The points as indices, with the last axis last."""
    if not path.is_file():
        raise FileError(f"{path}: no such file; check the name")
    remedy, data = "give each point a line with its x and y, and for a stack its z", path.read_bytes()
    try:
        if (named := _by_name(data)) is not None:
            return named
        readings = [table[:, ::-1] for table in read_table(data).values() if table.shape[1] in (2, 3)]
    except (Refusal, UnicodeError) as error:
        raise FileError(f"{path}: {str(error).partition(';')[0]}; {remedy}") from error
    if len(readings) != 1:
        raise FileError(f"{path}: is not plainly a list of points; {remedy}, with decimal points")
    return readings[0]


def write_points(path: Path, points: np.ndarray, overwrite: bool) -> None:
    with atomic(path, overwrite=overwrite) as partial:
        np.savetxt(
            partial, points[:, ::-1], "%.2f", ",", header="x,y,z"[: 2 * points.shape[1] - 1], comments=""
        )
