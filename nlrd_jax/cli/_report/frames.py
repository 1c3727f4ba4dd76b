"""The report of `nlrd combine`: a row for each frame."""

import csv
import functools
import html
from pathlib import Path

import imagecodecs
import numpy as np

from nlrd_jax._capture import description
from nlrd_jax._numerics.shapes import Bands, Shape
from nlrd_jax.cli._jobs.combining import Outcome, Row
from nlrd_jax.cli._report.findings import middle
from nlrd_jax.cli._report.views import data_address
from nlrd_jax.io._atomic import atomic
from nlrd_jax.io._text import cell, printable

_COLUMNS = ("frame", "shift x", "shift y", "rotation", "weight", "brightness", "noise", "rejected", "kernel")
_KEY = (
    "Shifts are those of the middle, in pixels, and rotations are in degrees. Both are from the reference, "
    "or in a series from the frame before. A weight is the frame's share of the sum."
)
_STYLE = (
    "body{font-family:sans-serif;margin:2em}td,th{padding:.2em .7em;text-align:right}"
    "td:first-child{text-align:left}td img{height:64px;image-rendering:pixelated;vertical-align:middle}"
    "figure{display:inline-block;margin:0 1em 1em 0}figure img{min-width:256px;max-width:100%}"
)
_SHOWN_PIXELS = 700**2


def _cells(row: Row, shape: Shape) -> list[str]:
    record, name = row.record, cell(row.name)
    if record.transform is None:
        return [name, "", "", "", "0", "", "", "", f"dropped: it {record.dropped}"]
    *_, down, across = 0, *record.transform.shift(shape)
    kernel = "by place or by channel" if row.kernel is None else "none"
    if row.kernel is not None and row.kernel.size > 1:
        kernel = f"{' by '.join(map(str, row.kernel.shape))}, {description.width(row.kernel):.1f} pixels wide"
    moves = (f"{x:+.2f}" for x in (across, down, record.transform.angle))
    measures = (
        f"{record.weight:.4f}",
        f"{1 / record.gain:.3f}",
        f"{record.noise:.3g}",
        f"{record.rejected:.2%}",
    )
    return [name, *moves, *measures, kernel]


def _picture(bands: np.ndarray, low: float, high: float) -> str:
    """A plane, or a volume's projection, in colour if it has three bands."""
    planes = np.nan_to_num(bands if len(bands) == 3 else bands.mean(0, keepdims=True), nan=low)
    planes = planes.max(1) if planes.ndim == 4 else planes.reshape(len(planes), -1, planes.shape[-1])
    pixels = np.moveaxis(255 * ((planes - low) / (high - low or 1)).clip(0, 1), 0, -1)
    pixels = np.ascontiguousarray(pixels if len(planes) == 3 else pixels[..., 0], np.uint8)
    return f'<img alt="" src="{data_address("png", bytes(imagecodecs.png_encode(pixels)))}">'


def _page(outcome: Outcome, table: list[list[str]]) -> str:
    images: dict[str, Bands] = {"One frame": outcome.before, "The sum": outcome.after.merged}
    images["The result"] = outcome.after.image
    window = np.s_[:, *(middle(shape, _SHOWN_PIXELS) if len(shape := outcome.before.shape[1:]) > 1 else ())]
    low, high = np.quantile(outcome.after.image[window], [0.002, 0.998])
    picture = functools.partial(_picture, low=low, high=high)
    parts = [f"<p>{html.escape(printable(line))}</p>" for line in outcome.lines]
    parts += [
        f"<figure>{picture(x[window])}<figcaption>{name}</figcaption></figure>" for name, x in images.items()
    ]
    parts += [f"<pre>{html.escape(str(outcome.after.capture))}</pre><p>{_KEY}</p><table><tr><th>"]
    parts += ["<th>".join(_COLUMNS)]
    shown = None
    for row, cells in zip(outcome.rows, table, strict=True):
        parts.append("<tr><td>" + "<td>".join(map(html.escape, cells)))
        if row.kernel is not None and row.kernel.size > 1 and row.kernel is not shown:
            shown = row.kernel
            parts.append(_picture(shown.clip(0)[None] ** 0.5, 0, shown.max() ** 0.5))
    head = '<!doctype html><html lang="en"><meta charset="utf-8"><title>nlrd combine</title>'
    return "\n".join([head, f"<style>{_STYLE}</style>", *parts, "</table></html>"])


def write_frames_report(path: Path, outcome: Outcome, overwrite: bool) -> None:
    """Write a table, or for a name that ends in .html a page with the pictures too."""
    table = [_cells(row, outcome.before.shape[1:]) for row in outcome.rows]
    with (
        atomic(path, overwrite=overwrite) as partial,
        partial.open("w", encoding="utf-8", newline="") as file,
    ):
        if path.suffix.lower() == ".csv":
            csv.writer(file).writerows([_COLUMNS, *table])
        else:
            file.write(_page(outcome, table))
