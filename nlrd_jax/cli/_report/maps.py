"""The weights, the residual and the errors as image files."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nlrd_jax._numerics.shapes import Window
from nlrd_jax.cli._jobs.settings import Plan
from nlrd_jax.cli._report.findings import of_whole
from nlrd_jax.io.files import write_image
from nlrd_jax.io.image import Image
from nlrd_jax.io.values import Slab
from nlrd_jax.restoration._driver import error_tiles
from nlrd_jax.restoration._evidence import Evidence


def _blank(image: Image, plan: Plan) -> Image:
    """With the image's axes, and without its alpha."""
    bands = len(plan.parts[0].source.bands)
    shape = [bands if axis == "S" else n for axis, n in zip(image.axes, image.pixels.shape, strict=True)]
    return Image(np.zeros(shape, np.float32), image.axes, name=image.name)


def _put(image: Image, like: Slab, window: Window, values: np.ndarray) -> None:
    slab = dataclasses.replace(like, image=image, dtype=image.pixels.dtype)
    image.pixels[slab.place(window)] = slab.encode(values, window)[0]


def _maps(plan: Plan, source: Path) -> list[Image]:
    maps = [_blank(plan.image, plan) for _ in Evidence._fields]
    for part, _, window, evidence in of_whole(plan, source):
        for each, values in zip(maps, evidence, strict=True):
            _put(each, part.source, window, values)
    return maps


def write_errors(source: Path, plans: Sequence[Plan], path: Path, overwrite: bool) -> None:
    """Write the standard deviation of each value of the result."""
    images = [_blank(plan.result, plan) for plan in plans]
    # The first pass has given its warnings.
    with warnings.catch_warnings(action="ignore"):
        for image, plan in zip(images, plans, strict=True):
            for part in plan.parts:
                for tile, errors in error_tiles(part.job, part.reader(source)):
                    _put(image, part.target, part.job.place(tile), errors.astype(float))
    write_image(path, images, overwrite=overwrite)


def write_maps(source: Path, plans: Sequence[Plan], paths: Sequence[Path | None], overwrite: bool) -> None:
    """Write the weights and the residual to those of the two paths that are given."""
    for path, images in zip(paths, zip(*(_maps(plan, source) for plan in plans), strict=True), strict=True):
        if path is not None:
            write_image(path, images, overwrite=overwrite)
