"""The weights and the residual as image files."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nlrd_jax.cli._jobs.settings import Plan
from nlrd_jax.cli._report.findings import of_whole
from nlrd_jax.io.files import write_image
from nlrd_jax.io.image import Image
from nlrd_jax.restoration._evidence import Evidence


def _maps(plan: Plan, source: Path) -> list[Image]:
    """The weights and the residual, with the image's axes and without its alpha."""
    image, bands = plan.image, len(plan.parts[0].source.bands)
    shape = [bands if axis == "S" else n for axis, n in zip(image.axes, image.pixels.shape, strict=True)]
    maps = [Image(np.zeros(shape, np.float32), image.axes, name=image.name) for _ in Evidence._fields]
    for part, _, window, evidence in of_whole(plan, source):
        for each, values in zip(maps, evidence, strict=True):
            slab = dataclasses.replace(part.source, image=each, dtype=each.pixels.dtype)
            each.pixels[slab.place(window)] = slab.encode(values, window)[0]
    return maps


def write_maps(source: Path, plans: Sequence[Plan], paths: Sequence[Path | None], overwrite: bool) -> None:
    """Write the weights and the residual to those of the two paths that are given."""
    for path, images in zip(paths, zip(*(_maps(plan, source) for plan in plans), strict=True), strict=True):
        if path is not None:
            write_image(path, images, overwrite=overwrite)
