"""The options of `nlrd restore`, and what comes of them."""

import dataclasses
import functools
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nlrd_jax._apply.selection import aim_of
from nlrd_jax._capture.record import Capture
from nlrd_jax._estimate import tone
from nlrd_jax._estimate.request import Options, Request, make_request
from nlrd_jax._numerics.grids import Regridding
from nlrd_jax._numerics.shapes import Bands, Window
from nlrd_jax.cli._jobs.blurs import (
    Sampling,
    Search,
    Tell,
    at_sampling,
    axes_of,
    blurs_of,
    captures_of,
    cut_to_fit,
    downsampling,
    for_bands,
    for_image,
)
from nlrd_jax.core.model import Model
from nlrd_jax.io._provenance import stated_tone_curve
from nlrd_jax.io._regrid import regridded, regridding_of
from nlrd_jax.io.files import naming
from nlrd_jax.io.image import MAX_PIXELS, Image
from nlrd_jax.io.values import Slab, slabs
from nlrd_jax.physics._convolution import Blur
from nlrd_jax.physics._noise import Noise
from nlrd_jax.physics._spectra import is_white
from nlrd_jax.restoration._job import Calibration, Job, plan_job
from nlrd_jax.restoration._requests import blind_options, overridden
from nlrd_jax.restoration.noise import measure_noise


def _read(source: Path, slab: Slab, window: Window) -> Bands:
    with naming(source):
        return slab.read(window)


def _shows(slab: Slab, stated: Noise) -> bool:
    """Whether the middle of a scene shows the noise that its file states. Stacking makes that stale."""
    (middle, *_) = slab.read(tuple(slice(max(n // 2 - 128, 0), n // 2 + 128) for n in slab.shape))
    if not np.isfinite(middle).any() or np.nanmin(middle) == np.nanmax(middle):
        return False
    found, level = measure_noise(middle), np.nanquantile(middle, 0.3)
    return is_white(found.spectrum) and 0.5 < found.variance(level) / stated.variance(level) < 2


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
    """What was done to an image.

    Attributes:
        clipped: How many values the output's type had to clip.
        defects: How many of the input's were left out.
        choices: What was chosen for it, in words.
        aim: The width of a point in the result, if the model aimed at one.
    """

    clipped: int = 0
    defects: int = 0
    choices: frozenset[str] = frozenset()
    aim: float | None = None

    @classmethod
    def of(cls, job: Job, calibration: Calibration) -> "Tally":
        return cls(0, 0, job.choices(calibration), aim_of(calibration.model, calibration.capture))

    def plus(self, other: "Tally") -> "Tally":
        counts = self.clipped + other.clipped, self.defects + other.defects
        return Tally(*counts, self.choices | other.choices, self.aim or other.aim)

    def noted_in(self, image: Image) -> Image:
        """The image, with the resolution in its header if it has one."""
        if self.aim is None or "fits" not in image.details:
            return image
        header = image.details["fits"]["header"].copy()
        header["NLRDFWHM"] = round(self.aim, 3), "[pixel] FWHM of a point after restoration"
        return image.replace(details=image.details | {"fits": image.details["fits"] | {"header": header}})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """What to do to each file.

    Attributes:
        kernel: The blur, a search for it, or the capture of a whole series.
        options: Those that the command shares with `restore`.
        mask: True where observed.
        samplings: What the file of each kernel says of its pixels.
        is_optical: Whether the kernel was computed from a microscope's optics, and so may be cut.
    """

    kernel: Blur | Search | Capture
    model: Model
    model_name: str
    options: Options
    tile: int | None = None
    channel_axis: int | None = None
    tone_curve: str = "auto"
    floats: bool = False
    overwrite: bool = False
    max_pixels: int = MAX_PIXELS
    scheduler: str | None = None
    workers: int | None = None
    mask: np.ndarray | None = None
    samplings: tuple[Sampling, ...] = ()
    is_optical: bool = False
    scale: int = 1
    resolution: float | None = None
    strength: float = 1.0

    def _regridding(self, image: Image) -> Regridding:
        own = regridding_of(image, Fraction(self.scale))
        if not isinstance(self.kernel, Capture):
            return own
        if self.kernel.operator.holds_edges and not own.holds_edges and self.scale > 1:
            raise ValueError(
                "says where its pixels lie, and the capture enlarges a picture that does not; save one from "
                "such a file"
            )
        return Regridding.of(self.scale, self.kernel.operator.holds_edges)

    def _resampled(self, blur: Blur | Search, image: Image, tell: Tell) -> Blur | Search:
        if not any(own.pixel for own in self.samplings):
            return blur
        wanted, said = Sampling.of(image), functools.cache(tell)
        if isinstance(blur, Search):
            return blur._replace(start=at_sampling(blur.start, self.samplings, wanted, said))  # type: ignore[arg-type]
        return at_sampling(blur, self.samplings, wanted, said)

    def _stated(self, sources: list[Slab], tell: Tell) -> Options:
        """The options of `restore`, with what the file's metadata states where the user stated nothing."""
        middle, curve = sources[len(sources) // 2], self.tone_curve
        curve = stated_tone_curve(middle.image) if curve == "auto" else curve
        options, noise = (
            self.options | {"curve_odds": tone.curve_odds(curve)},
            middle.image.details.get("noise"),
        )
        if len(middle.shape) == 3:
            options["spacing"] = Sampling.of(middle.image).voxel
        if noise and options.get("noise") is None and curve != "srgb" and _shows(middle, noise):
            options["noise"] = noise
            parts = (f"{name}={getattr(noise, name):.3g}" for name in ("read", "gain", "offset"))
            tell(f"took the noise from the file: {','.join(parts)}")
        return options

    def _requests(self, blur: Blur | Search, sources: list[Slab], result: Image, tell: Tell) -> list[Request]:
        """What is known of each slab. Those that share a blur get the same object."""
        image, options = sources[0].image, self._stated(sources, tell)
        search = blur if isinstance(blur, Search) else None
        if search is not None:
            # One capture holds one focus map, so frames that share theirs get a kernel.
            may_vary = self.scale == 1 and not (search.is_shared and len(sources) > 1)
            blur = search._replace(may_vary=may_vary, is_encoded=options["curve_odds"] > 0)
            # A PSF that was measured from this very frame is not too wide for it.
            options["trust_kernel"] = options.get("trust_kernel", False) or search.points
        blurs = blurs_of(self._resampled(blur, image if search else result, tell), sources, tell)
        shared = {}
        for key, own in {id(own): own for own in blurs}.items():
            is_blind = search is not None and not search.points and self.scale == 1
            shared[key] = make_request(
                sources[0].shape,
                len(sources[0].bands),
                downsampling(own.blur, self.scale, search is not None, self._regridding(image).holds_edges),
                blind_options(own, options) if is_blind else options,
            )
        return [shared[id(own)] for own in blurs]

    def plan(self, image: Image, tell: Tell, check: Callable[[Image, np.dtype], None]) -> Plan:
        """What to do to an image. `check` sees what will be written before any time goes on a search."""
        blur = self.kernel.operator if isinstance(self.kernel, Capture) else for_image(self.kernel, image)
        blur = blur if self.is_optical else for_bands(blur, image, tell)
        result = regridded(image, self._regridding(image))
        sources = list(
            slabs(image, axes_of(blur), linear=self.tone_curve == "srgb", floats=self.floats, mask=self.mask)
        )
        # The flag has checked that the file can be sRGB. The jobs undo the tone curve themselves.
        sources = [dataclasses.replace(slab, linear=False) for slab in sources]
        check(result, sources[0].dtype)
        known: list[Capture] | list[Request]
        if isinstance(self.kernel, Capture):
            known = captures_of(overridden(self.kernel, self.options), sources)
        else:
            blur = cut_to_fit(blur, sources[0].shape, tell) if self.is_optical else blur  # type: ignore[arg-type]
            known = self._requests(blur, sources, result, tell)
        shape, bands = sources[0].shape, len(sources[0].bands)
        distinct = {id(own): own for own in known}
        is_trusted = self.options.get("trust_kernel", False)
        jobs = {
            key: plan_job(
                shape,
                bands,
                own,
                self.model,
                self.tile,
                model_name=self.model_name,
                trust_kernel=is_trusted,
                resolution=self.resolution,
                strength=self.strength,
            )
            for key, own in distinct.items()
        }
        # Tiles are staged in chunks of one size, so all parts take the tiling with the widest halo.
        tiling = max((job.tiling for job in jobs.values()), key=lambda x: (x.count, x.halo, x.domain))
        jobs = {key: dataclasses.replace(job, tiling=tiling, is_file=True) for key, job in jobs.items()}
        parts = [
            Part(slab, dataclasses.replace(slab, image=result, mask=None), jobs[id(own)])
            for slab, own in zip(sources, known, strict=True)
        ]
        return Plan(image, result, parts)
