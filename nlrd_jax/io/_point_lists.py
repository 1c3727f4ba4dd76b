"""Lists of stars or beads: a table with the columns x, y and, for a stack, z, counted from 0."""

import re
from pathlib import Path

import numpy as np

from nlrd_jax.errors import FileError
from nlrd_jax.io._atomic import atomic
from nlrd_jax.io._kernel_text import decoded, read_table
from nlrd_jax.io.image import Refusal


def _named_columns(data: bytes, count: int) -> list[int] | None:
    """Where z, y and x are, if a line names them. ImageJ's tables and photutils's have more columns."""
    for line in decoded(data).lower().splitlines():
        names = [
            name.strip(" \"'#")
            for name in re.split(r"[,;|\t]" if re.search(r"[,;|\t]", line) else " +", line.strip("# "))
        ]
        axes = [re.sub(r"_?centroid$", "", name) for name in names]
        if axes.count("x") == axes.count("y") == 1 and count - 1 <= len(axes) <= count:
            # A column of row numbers may have no name.
            return [axes.index(axis) + count - len(axes) for axis in "zyx" if axis in axes]
    return None


def read_points(path: Path) -> np.ndarray:
    """The points as indices, with the last axis last."""
    if not path.is_file():
        raise FileError(f"{path}: no such file; check the name")
    remedy, data, readings = (
        "give each point a line with its x and y, and for a stack its z",
        path.read_bytes(),
        [],
    )
    try:
        for table in read_table(data).values():
            if columns := _named_columns(data, table.shape[1]):
                readings.append(table[:, columns])
            elif table.shape[1] in (2, 3):
                readings.append(table[:, ::-1])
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
