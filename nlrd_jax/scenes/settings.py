"""The options of `nlrd restore`, and what comes of them."""

import dataclasses
import functools
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from nlrd_jax.io._regrid import regridded
from nlrd_jax.io.image import MAX_PIXELS, Image
from nlrd_jax.io.values import Slab, noise_in_linear_light, slabs
from nlrd_jax.physics import PerChannel
from nlrd_jax.restoration._job import Job, plan_job
from nlrd_jax.restoration.kernel_finding import options_for
from nlrd_jax.scenes.blurs import Sampling, Search, Tell, at_sampling, axes_of, blurs_of, downsampling


class Part(NamedTuple):
    """One plane or volume: where it is read, where it is written, its blur and its job."""

    source: Slab
    target: Slab
    blur: Any
    job: Job


class Plan(NamedTuple):
    """An image, the same on the result's grid, and its parts."""

    image: Image
    result: Image
    parts: list[Part]

    @property
    def dtype(self) -> np.dtype:
        return self.parts[0].target.dtype


class Tally(NamedTuple):
    """How many values the output's type had to clip, and how many of the input's were defects."""

    clipped: int = 0
    defects: int = 0

    def plus(self, clipped: int = 0, defects: int = 0) -> "Tally":
        return Tally(self.clipped + clipped, self.defects + defects)


@dataclasses.dataclass(frozen=True)
class Settings:
    """What to do to each file.

    Attributes:
        kernel: An array, an operator, a `Search` or None.
        options: Those that the command shares with `restore`.
        mask: True where observed.
        samplings: What the file of each kernel says of its pixels.
    """

    kernel: Any
    options: dict[str, Any]
    channel_axis: int | None = None
    linear: bool = False
    floats: bool = False
    overwrite: bool = False
    max_pixels: int = MAX_PIXELS
    scheduler: str | None = None
    workers: int | None = None
    mask: np.ndarray | None = None
    samplings: tuple[Sampling, ...] = ()
    scale: int = 1

    def _resampled(self, image: Image, tell: Tell) -> Any:
        if not any(own.pixel for own in self.samplings):
            return self.kernel
        wanted, said = Sampling.of(image), functools.cache(tell)
        if isinstance(self.kernel, PerChannel):
            pairs = zip(self.kernel.kernels, self.samplings, strict=True)
            return PerChannel([at_sampling(kernel, own, wanted, said) for kernel, own in pairs])
        if isinstance(self.kernel, Search):
            return self.kernel._replace(
                start=at_sampling(np.asarray(self.kernel.start), self.samplings[0], wanted, said)
            )
        return at_sampling(self.kernel, self.samplings[0], wanted, said)

    def plan(self, image: Image, tell: Tell, check: Callable[[Image, np.dtype], None]) -> Plan:
        """What to do to an image. `check` sees what will be written before any time goes on a search."""
        result, ndim = regridded(image, Fraction(self.scale)), axes_of(self.kernel)
        sources = list(slabs(image, ndim, linear=self.linear, floats=self.floats, mask=self.mask))
        check(result, sources[0].dtype)
        is_found, options = isinstance(self.kernel, Search), dict(self.options)
        if self.linear:
            options["noise"] = noise_in_linear_light(options.get("noise"))
        blurs = blurs_of(self._resampled(image if is_found else result, tell), sources, tell)
        shared: dict[int, tuple[Any, Job]] = {}
        for blur in {id(blur): blur for blur in blurs}.values():
            is_blind = is_found and not self.kernel.points and self.scale == 1
            operator = downsampling(blur, self.scale, is_found)
            own = options_for(blur, options) if is_blind else options
            job = plan_job(sources[0].shape, len(sources[0].bands), operator, **own)
            shared[id(blur)] = operator, dataclasses.replace(job, keeps_fills=True)
        # Tiles are staged in chunks of one size, so all parts take the tiling with the widest halo.
        tiling = max((job.tiling for _, job in shared.values()), key=lambda x: (x.count, x.halo, x.domain))
        shared = {key: (x, dataclasses.replace(job, tiling=tiling)) for key, (x, job) in shared.items()}
        targets = (dataclasses.replace(slab, image=result, mask=None) for slab in sources)
        return Plan(
            image,
            result,
            [Part(a, b, *shared[id(c)]) for a, b, c in zip(sources, targets, blurs, strict=True)],
        )
