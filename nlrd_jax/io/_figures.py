"""Labelled comparison pictures."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from nlrd_jax._numerics.shapes import AnyArray
from nlrd_jax.io._atomic import PathLike, atomic
from nlrd_jax.io._text import printable

# Lines of a caption, and an image on the 0-255 scale.
Panel = tuple[Sequence[str], AnyArray]


def panels(rows: Sequence[Sequence[Panel]], inches: float = 2.6) -> Figure:
    """A grid of images, all on one gray scale."""
    columns = max(map(len, rows))
    figure = Figure(figsize=(inches * columns, (inches + 0.45) * len(rows)), layout="constrained")
    for row_axes, row in zip(figure.subplots(len(rows), columns, squeeze=False), rows, strict=True):
        for axes in row_axes:
            axes.set_axis_off()
        for axes, (caption, image) in zip(row_axes, row, strict=False):
            axes.imshow(np.clip(np.nan_to_num(image), 0, 255) / 255, cmap="gray", vmin=0, vmax=1)
            axes.set_title("\n".join(map(printable, caption)), fontsize=9, parse_math=False)
    return figure


def save_figure(figure: Figure, path: PathLike, *, overwrite: bool) -> None:
    """Write a PNG atomically."""
    with atomic(path, overwrite=overwrite) as partial:
        figure.savefig(partial, format="png", dpi=110)
