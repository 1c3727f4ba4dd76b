"""Lists of stars or beads: a table with the columns x, y and, for a stack, z, counted from 0."""

from pathlib import Path

import numpy as np

from nlrd_jax._support.atomic import atomic
from nlrd_jax.errors import FileError
from nlrd_jax.io._kernel_text import read_table
from nlrd_jax.io.image import Refusal


def read_points(path: Path) -> np.ndarray:
    """The points as indices, with the last axis last."""
    if not path.is_file():
        raise FileError(f"{path}: no such file; check the name")
    remedy = "give each point a line with its x and y, and for a stack its z"
    try:
        tables = [table for table in read_table(path.read_bytes()).values() if table.shape[1] in (2, 3)]
    except (Refusal, UnicodeError) as error:
        raise FileError(f"{path}: {str(error).partition(';')[0]}; {remedy}") from error
    if len(tables) != 1:
        raise FileError(f"{path}: is not plainly a list of points; {remedy}, with decimal points")
    return tables[0][:, ::-1]


def write_points(path: Path, points: np.ndarray, overwrite: bool) -> None:
    with atomic(path, overwrite=overwrite) as partial:
        np.savetxt(
            partial, points[:, ::-1], "%.2f", ",", header="x,y,z"[: 2 * points.shape[1] - 1], comments=""
        )
