"""The options of `nlrd restore`, and what comes of them."""

import dataclasses
import functools
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nlrd_jax._capture.record import Capture
from nlrd_jax._capture.tone_curves import ToneCurve
from nlrd_jax._estimation.request import Options, Request, make_request
from nlrd_jax._numerics.shapes import Bands, Window
from nlrd_jax._scenes.blurs import (
    Sampling,
    Search,
    Tell,
    at_sampling,
    axes_of,
    blurs_of,
    captures_of,
    downsampling,
)
from nlrd_jax.core.model import Model
from nlrd_jax.io._regrid import regridded
from nlrd_jax.io.files import naming
from nlrd_jax.io.image import MAX_PIXELS, Image
from nlrd_jax.io.values import Slab, noise_in_linear_light, slabs
from nlrd_jax.physics._convolution import Blur
from nlrd_jax.restoration._job import Job, plan_job
from nlrd_jax.restoration._requests import blind_options, overridden


def _read(source: Path, slab: Slab, window: Window) -> Bands:
    with naming(source):
        return slab.read(window)


class Part(NamedTuple):
    """One plane or volume: where it is read, where it is written, and its job."""

    source: Slab
    target: Slab
    job: Job

    def reader(self, path: Path) -> Callable[[Window], Bands]:
        """What reads a window from the file at `path`, and names that in an error."""
        return functools.partial(_read, path, self.source)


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


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """What to do to each file.

    Attributes:
        kernel: The blur, a search for it, or the capture of a whole series.
        options: Those that the command shares with `restore`.
        mask: True where observed.
        samplings: What the file of each kernel says of its pixels.
    """

    kernel: Blur | Search | Capture
    model: Model
    options: Options
    tile: int | None = None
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

    def _resampled(self, blur: Blur | Search, image: Image, tell: Tell) -> Blur | Search:
        if not any(own.pixel for own in self.samplings):
            return blur
        wanted, said = Sampling.of(image), functools.cache(tell)
        if isinstance(blur, Search):
            return blur._replace(start=at_sampling(blur.start, self.samplings, wanted, said))  # type: ignore[arg-type]
        return at_sampling(blur, self.samplings, wanted, said)

    def _requests(self, blur: Blur | Search, sources: list[Slab], result: Image, tell: Tell) -> list[Request]:
        """What is known of each slab. Those that share a blur get the same object."""
        image, options, search = sources[0].image, self.options, blur if isinstance(blur, Search) else None
        if self.linear:
            noise = noise_in_linear_light(options.get("noise"))
            options = options | {"noise": noise, "tone_curve": ToneCurve("srgb", float(image.full_scale))}
        blurs = blurs_of(self._resampled(blur, image if search else result, tell), sources, tell)
        shared = {}
        for key, own in {id(own): own for own in blurs}.items():
            is_blind = search is not None and not search.points and self.scale == 1
            shared[key] = make_request(
                sources[0].shape,
                len(sources[0].bands),
                downsampling(own, self.scale, search is not None),
                blind_options(np.asarray(own), options) if is_blind else options,
            )
        return [shared[id(own)] for own in blurs]

    def plan(self, image: Image, tell: Tell, check: Callable[[Image, np.dtype], None]) -> Plan:
        """What to do to an image. `check` sees what will be written before any time goes on a search."""
        blur = self.kernel.operator if isinstance(self.kernel, Capture) else self.kernel
        result = regridded(image, Fraction(self.scale))
        sources = list(slabs(image, axes_of(blur), linear=self.linear, floats=self.floats, mask=self.mask))
        check(result, sources[0].dtype)
        known: list[Capture] | list[Request]
        if isinstance(self.kernel, Capture):
            known = captures_of(overridden(self.kernel, self.options), sources)
        else:
            known = self._requests(blur, sources, result, tell)
        shape, bands = sources[0].shape, len(sources[0].bands)
        distinct = {id(own): own for own in known}
        jobs = {key: plan_job(shape, bands, own, self.model, self.tile) for key, own in distinct.items()}
        # Tiles are staged in chunks of one size, so all parts take the tiling with the widest halo.
        tiling = max((job.tiling for job in jobs.values()), key=lambda x: (x.count, x.halo, x.domain))
        jobs = {key: dataclasses.replace(job, tiling=tiling, is_file=True) for key, job in jobs.items()}
        # The jobs undo the tone curve themselves.
        sources = [dataclasses.replace(slab, linear=False) for slab in sources]
        parts = [
            Part(slab, dataclasses.replace(slab, image=result, mask=None), jobs[id(own)])
            for slab, own in zip(sources, known, strict=True)
        ]
        return Plan(image, result, parts)
