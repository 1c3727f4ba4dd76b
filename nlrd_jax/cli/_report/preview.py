"""A before-and-after picture of a restoration."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from skimage.util import montage

from nlrd_jax import kernels
from nlrd_jax._estimate.blind.areas import merit
from nlrd_jax._numerics.arrays import windows
from nlrd_jax._numerics.shapes import Bands, Shape, Window
from nlrd_jax.io._figures import save_figure
from nlrd_jax.io.files import open_images
from nlrd_jax.io.image import ReadOptions
from nlrd_jax.io.values import Slab, slabs
from nlrd_jax.physics._defocus import RADII
from nlrd_jax.physics._operator import Operator

_OVERVIEW, _CROP, _KERNELS = 900, 160, 64


def _middle_plane(path: Path, channel_axis: int | None, max_pixels: int) -> Slab:
    image = open_images(path, ReadOptions(max_pixels, lazy=True))[0].with_channel_axis(channel_axis)
    if "Y" not in image.axes:
        raise ValueError("--preview is for pictures, and this is a signal; leave it out")
    planes = list(slabs(image, 2))
    return planes[len(planes) // 2]


def _overview(slab: Slab) -> tuple[Bands, int]:
    """Every so many pixels, read in strips so that a scene need not fit in memory."""
    stride = -(-max(slab.shape) // _OVERVIEW)
    strips = windows(slab.shape, [stride * max(512 // stride, 1), slab.shape[1]])
    return np.concatenate([slab.read(strip)[:, ::stride, ::stride] for strip in strips], 1), stride


def _busiest(overview: Bands, stride: int, shape: tuple[int, ...]) -> Window:
    strength = merit(np.pad(overview.mean(0), (0, 16), "edge")).min(0)
    centre = (np.array(np.unravel_index(strength.argmax(), strength.shape)) * 16 + 8) * stride
    sides = np.minimum(_CROP, np.array(shape) // 2 + 1)
    starts = np.clip(centre - sides // 2, 0, shape - sides)
    return tuple(slice(int(a), int(a + n)) for a, n in zip(starts, sides, strict=True))


def draw_blur(axes: Axes, operator: Operator, shape: Shape) -> AxesImage:
    """A map of the focus, or else the kernels side by side."""
    if operator.has_focus:
        radii = operator.arguments["radii"]
        return axes.imshow(radii, cmap="viridis", vmin=0, vmax=RADII[-1], extent=(0, shape[1], shape[0], 0))
    planes = [
        kernels.in_focus(k) if k.ndim == 3 else np.atleast_2d(k) for k in map(np.asarray, operator.blurs)
    ]
    planes = [kernels.trimmed(np.where(plane > plane.max() / 1000, plane, 0)) for plane in planes[:_KERNELS]]
    side, columns = max(max(plane.shape) for plane in planes) + 4, math.ceil(math.sqrt(len(planes)))
    squares = np.stack([kernels.embedded(plane / plane.max(), (side, side)) for plane in planes])
    return axes.imshow(
        montage(squares, fill=0, grid_shape=(-(-len(planes) // columns), columns)) ** 0.7, cmap="magma"
    )


def write_preview(
    source: Path,
    result: Path,
    operator: Operator,
    path: Path,
    channel_axis: int | None,
    max_pixels: int,
    overwrite: bool,
) -> None:
    """The two files side by side, above a crop of each, with the blur inset."""
    before, after = (_middle_plane(file, channel_axis, max_pixels) for file in (source, result))
    overview, stride = _overview(before)
    crop, scale = _busiest(overview, stride, before.shape), after.shape[0] // before.shape[0]
    low, high = np.nanquantile(overview, [0.002, 0.998]) if np.isfinite(overview).any() else (0, 1)
    if before.image.pixels.dtype == np.uint8:
        low, high = 0, 255

    def shown(bands: Bands) -> np.ndarray:
        levels = np.nan_to_num((bands - low) / (high - low or 1)).clip(0, 1)
        return np.moveaxis(levels[:3], 0, -1) if before.image.colour == "rgb" else levels.mean(0)

    tall = float(np.clip(before.shape[0] / before.shape[1], 0.3, 1.5))
    figure = Figure(figsize=(12, 6 * (tall + 1) + 0.4), layout="constrained")
    grid = figure.subplots(2, 2, height_ratios=[tall, 1])
    zoomed = tuple(slice(scale * span.start, scale * span.stop) for span in crop)
    pictures = [overview, _overview(after)[0], before.read(crop), after.read(zoomed)]
    for axes, title, bands in zip(grid.flat, ("before", "after", "", ""), pictures, strict=True):
        axes.imshow(shown(bands), cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    rows, columns = ([span.start / stride, span.stop / stride] for span in crop)
    grid[0, 0].plot(
        np.take(columns, [0, 1, 1, 0, 0]), np.take(rows, [0, 0, 1, 1, 0]), "y", scalex=False, scaley=False
    )
    side = 0.4 if operator.has_focus else 0.24
    draw_blur(
        grid[0, 1].inset_axes((0.01, 0.01, side, side), xticks=[], yticks=[], anchor="SW"),
        operator,
        before.shape,
    )
    save_figure(figure, path, overwrite=overwrite)
