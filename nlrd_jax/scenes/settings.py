"""The options of `nlrd restore`, and what comes of them."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from nlrd_jax._numerics.shapes import Psf
from nlrd_jax.errors import KernelWarning
from nlrd_jax.io._pixel_size import pixel_size
from nlrd_jax.io.image import MAX_PIXELS, Image
from nlrd_jax.io.values import Slab, noise_in_linear_light, slabs
from nlrd_jax.restoration._job import Job, plan_job


class Plan(NamedTuple):
    """The planes or volumes of an image, and the job that each of them gets."""

    image: Image
    slabs: list[Slab]
    job: Job


class Tally(NamedTuple):
    """How many values the output's type had to clip, and how many of the input's were defects."""

    clipped: int = 0
    defects: int = 0

    def plus(self, clipped: int = 0, defects: int = 0) -> "Tally":
        return Tally(self.clipped + clipped, self.defects + defects)


@dataclasses.dataclass(frozen=True)
class Settings:
    """`options` are those that the command shares with `restore`. `mask` is True where observed."""

    kernel: Psf | None
    options: dict[str, Any]
    channel_axis: int | None = None
    linear: bool = False
    floats: bool = False
    overwrite: bool = False
    max_pixels: int = MAX_PIXELS
    scheduler: str | None = None
    workers: int | None = None
    mask: np.ndarray | None = None
    kernel_pixel: tuple[float, str] | None = None

    def plan(self, image: Image) -> Plan:
        """What to do to an image."""
        own, other = pixel_size(image), self.kernel_pixel
        if own and other and own[1] == other[1] and not math.isclose(own[0], other[0], rel_tol=0.05):
            warnings.warn(
                f"the image has pixels of {own[0]:.3g} {own[1]} and the PSF of {other[0]:.3g}; "
                "resample the PSF to the image's pixel size",
                KernelWarning,
                stacklevel=2,
            )
        ndim = None if self.kernel is None else self.kernel.ndim
        parts = list(slabs(image, ndim, linear=self.linear, floats=self.floats, mask=self.mask))
        options = dict(self.options)
        if self.linear:
            options["noise"] = noise_in_linear_light(options.get("noise"))
        job = plan_job(parts[0].shape, len(parts[0].bands), self.kernel, **options)
        return Plan(image, parts, dataclasses.replace(job, keeps_fills=True))
