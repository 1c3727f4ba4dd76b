"""A checked request to restore a scene, and the work on each of its tiles."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from nlrd_jax._numerics.arrays import repeated
from nlrd_jax._numerics.shapes import Bands, Psf, Shape
from nlrd_jax._observation.builder import observe, survey_part
from nlrd_jax._observation.calibration import Calibration, calibrate
from nlrd_jax._observation.request import Request, make_request
from nlrd_jax._observation.solving import crew_of, solve_planes
from nlrd_jax._observation.survey import Survey, Window, merge, survey_sides, windows
from nlrd_jax._observation.units import along_bands
from nlrd_jax._support.atomic import PathLike
from nlrd_jax._support.threads import in_order
from nlrd_jax.core.model import Model, check_count
from nlrd_jax.core.solution import Solution, Status
from nlrd_jax.core.solver import check_schedule, run
from nlrd_jax.errors import DivergenceError, KernelWarning
from nlrd_jax.model_files import resolve
from nlrd_jax.physics._borders import check_boundary, padded
from nlrd_jax.physics._imaging import stacked, widest
from nlrd_jax.physics._per_channel import PerChannel
from nlrd_jax.restoration._tiling import (
    PAIRED_PIXELS,
    Tile,
    Tiling,
    affordable,
    enlarged,
    plan_tiles,
    standard_grid,
)

Reader = Callable[[Window], Bands]

# A blur is narrow if most of its light lies within this many pixels a side.
_NARROW = 7


def stable(solution: Solution) -> Solution:
    if int(solution.status) == Status.UNSTABLE:
        raise DivergenceError(f"the solve is {solution.message}")
    return solution


def _mostly_within(kernel: Psf, shape: Shape) -> bool:
    """Whether nine tenths of a kernel's light lies in its middle. A PSF may be saved with wide wings."""
    middle = tuple(
        slice(max(k // 2 - n // 2, 0), k // 2 + (n + 1) // 2)
        for k, n in zip(kernel.shape, shape, strict=True)
    )
    return bool(np.abs(kernel[middle]).sum() > 0.9 * np.abs(kernel).sum())


@dataclasses.dataclass(frozen=True)
class Job:
    """What to do to a scene. It holds no pixels, so it is cheap to send to a worker.

    Attributes:
        keeps_fills: Whether fill values come back as they were, as a file's no-data does, or filled in.
    """

    model: Model
    request: Request
    tiling: Tiling
    keeps_fills: bool = False

    def place(self, tile: Tile) -> Window:
        """Where a tile lies in the result."""
        return enlarged(tile.core, self.request.scale)

    def survey(self, window: Window, part: Bands) -> Survey:
        """The survey of one window of the scene."""
        return survey_part(self.request, part, [span.start for span in window])

    @property
    def workers(self) -> int:
        """How many tiles to work on at once, unless the user says."""
        return 2 if math.prod(self.tiling.grid) * self.request.scale**2 <= PAIRED_PIXELS else 1

    def survey_all(self, read: Reader, workers: int | None = None) -> Survey:
        """Survey the scene in this process."""
        parts = windows(self.tiling.shape, survey_sides(len(self.tiling.shape)))
        return functools.reduce(
            merge, in_order(lambda part: self.survey(part, read(part)), parts, workers or 2)
        )

    def restore_all(
        self, calibration: Calibration, read: Reader, workers: int | None = None
    ) -> Iterator[tuple[Window, Bands]]:
        """Restore the scene in this process, and yield each tile's place in the result, and its values."""

        def restore(tile: Tile) -> tuple[Window, Bands]:
            return self.place(tile), self.restore_tile(tile, calibration, [read(w) for w in tile.sources])

        return in_order(restore, self.tiling, workers or self.workers)

    def calibrate(self, found: Survey, *, allow_empty: bool = False) -> Calibration:
        """Settle everything that the tiles must agree on."""
        if not found.samples and not allow_empty:
            raise ValueError(
                "no pixel is observed; check the mask (True means observed) and the NaN in the image"
            )
        calibration = calibrate(self.request, found)
        if calibration.flat:
            return calibration
        if not _mostly_within(self.request.kernel, self.tiling.shape):
            raise ValueError(
                f"the kernel, of shape {self.request.kernel.shape}, is larger than the image, of shape "
                f"{self.tiling.shape}; crop the kernel, or check that it belongs to this image"
            )
        if calibration.narrowing < 1:
            warnings.warn(
                "the image holds detail that this kernel would have removed, so the kernel was narrowed to "
                f"{calibration.narrowing:.0%} of its width; check its size, angle and pixel scale, or "
                "insist on it with --trust-kernel (trust_kernel=True in Python)",
                KernelWarning,
                stacklevel=2,
            )
        if self.model.tol is None or self.tiling.count == 1:
            return calibration
        return dataclasses.replace(calibration, steps=self._stopping_steps(found, calibration))

    def _stopping_steps(self, found: Survey, calibration: Calibration) -> tuple[int, ...]:
        """Where the stopping rule ends on the sampled blocks. Tiles that each chose would show seams."""
        blocks, model = [block for _, block in found.samples], self.model
        grid = standard_grid(tuple(np.max([b.shape[1:] for b in blocks], 0)), calibration.kernel.shape)
        imaging = self.request.imaging and self.request.imaging._placed(list(map(np.arange, grid)), grid)
        observations = [
            observe(self.request, calibration, padded(block, grid, np.nan), imaging)[0] for block in blocks
        ]
        counts = []
        for planes in zip(*(o.leading + o.steered for o in observations), strict=True):
            steps, stopped = 4, np.zeros(0, bool)
            while not stopped.any() and steps < model.steps:
                steps, moves, sizes = min(4 * steps, model.steps), 0.0, 0.0
                for given in planes:
                    change = stable(run(model, given, steps, record="change")).record
                    size = np.nansum(given.f**2)
                    moves, sizes = moves + size * np.asarray(change) ** 2, sizes + size
                stopped = np.asarray(moves <= sizes * float(model.tol or 0) ** 2)
            counts.append(int(np.argmax(stopped)) + 1 if stopped.any() else model.steps)
        return tuple(counts)

    def restore_tile(self, tile: Tile, calibration: Calibration, parts: Sequence[Bands]) -> Bands:
        """The restored core of a tile, as float64, from the parts that it reads."""
        raw = tile.assemble(parts)
        core, scale, ndim = (slice(None), *tile.inner), self.request.scale, raw.ndim - 1
        if calibration.flat or np.isnan(raw[core]).all():
            level = np.maximum(calibration.low, calibration.units.zero)
            return repeated(np.broadcast_to(along_bands(level, raw), raw[core].shape).copy(), scale, ndim)
        imaging = self.request.imaging and self.request.imaging._placed(
            self.tiling.places(tile), self.tiling.shape
        )
        observation, defects = observe(self.request, calibration, raw, imaging)
        crew = crew_of(self.model, ndim, len(raw), calibration.sparse)
        if imaging is None and _mostly_within(calibration.kernel, (_NARROW,) * ndim):
            crew = crew.for_narrow_blur()
        solutions = solve_planes(crew, observation, calibration.steps)
        gray = observation.gray(np.stack([stable(solution).u for solution in solutions]))
        result = calibration.units.from_gray(gray[:, *enlarged(tile.inner, scale)])
        if defects is None:
            return result
        kept = defects.margins | defects.fills if self.keeps_fills else defects.margins
        return np.where(repeated(kept[core], scale, ndim), repeated(raw[core], scale, ndim), result)


@dataclasses.dataclass(frozen=True)
class ChannelJob(Job):
    """A job whose bands each have their own kernel, and so are restored one by one, in the same tiles."""

    requests: tuple[Request, ...] = ()

    def _of_band(self, band: int) -> Job:
        return Job(self.model, self.requests[band], self.tiling, self.keeps_fills)

    def calibrate(self, found: Survey, *, allow_empty: bool = False) -> Calibration:
        channels = tuple(
            self._of_band(band).calibrate(found.of_band(band), allow_empty=allow_empty or bool(found.samples))
            for band in range(len(self.requests))
        )
        return dataclasses.replace(channels[0], channels=channels, defects=found.defects)

    def restore_tile(self, tile: Tile, calibration: Calibration, parts: Sequence[Bands]) -> Bands:
        def restore(band: int) -> Bands:
            own = [part[band : band + 1] for part in parts]
            return self._of_band(band).restore_tile(tile, calibration.channels[band], own)

        return np.concatenate(list(in_order(restore, range(len(self.requests)), self.workers)))


def _affordable(request: Request, shape: Shape) -> Request:
    middle = affordable(request.kernel, shape)
    if middle.shape == request.kernel.shape:
        return request
    if middle.sum() < 0.95:
        warnings.warn(
            f"to bound memory only the middle {middle.shape} of the PSF is used, so the haze from the "
            f"other {1 - middle.sum():.0%} of its light remains; restore a smaller region instead",
            KernelWarning,
            stacklevel=4,
        )
    return dataclasses.replace(request, kernel=middle / middle.sum())


def plan_job(
    shape: Shape,
    bands: int,
    kernel: Any,
    *,
    model: Model | PathLike = "balanced",
    boundary: str = "open",
    tile: int | None = None,
    **description: Any,
) -> Job:
    """Check the options of `restore` for a scene with this spatial shape."""
    check_boundary(boundary)
    if tile is not None:
        check_count("tile", tile, 16)
    model = resolve(model)
    check_schedule(model, model.steps)
    request = make_request(model, shape, bands, kernel, **description)
    if kernel is None and len(shape) == 3 and min(shape) <= 4 and 3 not in model.dimensions:
        raise ValueError(
            f"an axis of the shape {shape} looks like colour; pass channel_axis (-1 for RGB), or "
            "model='tuned' if it is a thin volume"
        )
    crew_of(model, len(shape), bands)  # refuses a model that does not suit
    footprint = model._footprint if len(shape) == 2 else None
    if isinstance(kernel, PerChannel):
        kernel._axis((bands, *shape), 0)
        description.pop("noise", None)
        requests = tuple(
            _affordable(make_request(model, shape, 1, own, noise=noise, **description), shape)
            for own, noise in zip(kernel.kernels, request.noise or [None] * bands, strict=True)
        )
        tiling = plan_tiles(
            shape, widest(stacked([r.kernel for r in requests])), boundary, tile, 1, footprint
        )
        return ChannelJob(model, request, tiling, requests=requests)
    request = _affordable(request, shape)
    reach = request.kernel if request.imaging is None else widest(request.imaging._blurs)
    return Job(model, request, plan_tiles(shape, reach, boundary, tile, request.scale, footprint))
