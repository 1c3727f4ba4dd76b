"""A checked request to restore a scene, and the work on each of its tiles."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nlrd_jax._apply.observation import observe
from nlrd_jax._apply.pipeline import Defects, composed, constant, find_defects, for_frame, solve_tile
from nlrd_jax._apply.propagation import deviation, finite
from nlrd_jax._apply.selection import (
    aim_of,
    aiming_at,
    follows_spacing,
    for_point_sources,
    groups_for,
    models_for,
    named,
    selected,
)
from nlrd_jax._apply.solving import stable
from nlrd_jax._capture.levels import adapted
from nlrd_jax._capture.record import Capture
from nlrd_jax._capture.tone_curves import LINEAR
from nlrd_jax._estimate.request import Request
from nlrd_jax._estimate.statistics import Statistics, gather, parts_to_read, with_clean_samples
from nlrd_jax._estimate.tone import calibrate_with_curve, likely_curve
from nlrd_jax._numerics.arrays import cast_lazily
from nlrd_jax._numerics.shapes import AnyArray, Bands, Shape, Window
from nlrd_jax.core._maps import averaged, maps_of
from nlrd_jax.core._running import check_schedule, run
from nlrd_jax.core.model import Model, check_count
from nlrd_jax.errors import KernelWarning
from nlrd_jax.physics._blurs import widest
from nlrd_jax.physics._borders import padded, standard_grid
from nlrd_jax.physics._convolution import Convolution
from nlrd_jax.physics._operator import regridding
from nlrd_jax.physics._per_channel import PerChannel
from nlrd_jax.restoration._evidence import Evidence, weigh, weights_of
from nlrd_jax.restoration._misfit import warn_of_misfit
from nlrd_jax.restoration._notices import (
    check_kernel_fits,
    warn_of_dispatch,
    warn_of_narrowing,
    warn_of_other_frame,
    warn_of_rejection,
)
from nlrd_jax.restoration._strength import check_strength, sharpened, softened
from nlrd_jax.restoration._tiling import PAIRED_PIXELS, Tile, Tiling, affordable, plan_tiles


class Calibration(NamedTuple):
    """What the tiles of a scene must agree on.

    Attributes:
        capture: As it was estimated or given.
        for_tiles: The same, adapted to the levels of this scene.
        model: The one that was selected for it.
        steps: For each group of bands, each plane's count of steps, in place of a stopping rule.
        defects: Those of a scene of one tile, if they have been found already.
    """

    capture: Capture
    for_tiles: Capture
    model: Model
    steps: list[tuple[int, ...]]
    defects: Defects | None


class Restored(NamedTuple):
    """The core of a tile as float64, and how many of its values were defects."""

    values: Bands
    left_out: int = 0


@dataclasses.dataclass(frozen=True)
class Job:
    """What to do to a scene. It holds no pixels, so it is cheap to send to a worker.

    Attributes:
        capture: The scene's, if it is not to be estimated.
        is_file: Whether fill values come back as they were, as no-data does, and the scene may be empty.
    """

    model: Model
    request: Request
    tiling: Tiling
    capture: Capture | None = None
    is_file: bool = False
    strength: float = 1.0
    model_name: str = ""

    @property
    def workers(self) -> int:
        """How many tiles to work on at once, unless the user says."""
        return 2 if math.prod(self.tiling.grid) * self.request.operator.scale**2 <= PAIRED_PIXELS else 1

    @property
    def parts_to_read(self) -> list[Window]:
        return parts_to_read(self.request, self.tiling.shape)

    def place(self, tile: Tile) -> Window:
        """Where a tile lies in the result."""
        return self.request.operator.image_window(tile.core)

    def gather(self, window: Window, parts: Sequence[Bands]) -> Statistics:
        """The statistics of one window of the scene."""
        (part,), shape = parts, self.tiling.shape
        if self.capture is not None:
            curve = self.capture.tone_curve
        else:
            curve = likely_curve(self.request, part) if part.shape[1:] == shape else LINEAR
        return gather(self.request, part, [span.start for span in window], shape, curve)

    def calibrate(self, found: Statistics) -> Calibration:
        """Estimate the capture unless it was given, and decide all else that the tiles share."""
        is_seen, is_local = np.isfinite(found.low), self.request.operator.is_local
        if not (is_seen.any() or self.is_file) or not (is_seen.all() or is_local):
            raise ValueError(
                "no pixel is observed; check the mask (True means observed) and the NaN in the image"
            )
        capture = for_tiles = self.capture or calibrate_with_curve(
            self.request, with_clean_samples(self.request, found)
        )
        if is_local and np.any(found.high > found.low):
            check_kernel_fits(capture, self.tiling.shape)
        if is_local:
            levels = found.decoded(capture.tone_curve).levels
            for_tiles = adapted(capture, levels)
            if self.capture is None:
                warn_of_narrowing(capture)
            else:
                warn_of_other_frame(capture, for_tiles, levels)
        warn_of_dispatch(self.model, self.model_name, capture)
        model, steps, defects = selected(self.model, capture), [], None
        if self.tiling.count > 1 and model.tol is not None and np.any(found.high > found.low):
            for bands, own in groups_for(model, for_tiles):
                even = averaged(
                    model, maps_of(model, own.operator, self.tiling.shape), len(self.tiling.shape)
                )
                steps.append(_stopping_steps(even, own, [sample.values[bands] for sample in found.samples]))
        if capture.spacing and not (self.is_file or follows_spacing(model, capture)):
            warnings.warn("this model works in pixels, so spacing was not used; try 'tuned'", stacklevel=2)
        is_same_kernel = self.capture is not None or capture.contradicted is None
        if (
            self.tiling.count == 1
            and is_same_kernel
            and found.detection
            and found.detection[:2] == (self.tiling.grid, capture.tone_curve)
        ):
            defects = found.detection.defects
        return Calibration(capture, for_tiles, model, steps, defects)

    def models(self, capture: Capture) -> str:
        """In words, the models that do the work."""
        return named(
            self.model, self.model_name, capture, len(capture.operator.image_shape(self.tiling.shape))
        )

    def choices(self, calibration: Calibration) -> frozenset[str]:
        """What was chosen for the scene that its user should know of."""
        capture = calibration.capture
        said = {f"restored by {self.models(capture)}"}
        if capture.tone_curve.name == "srgb" and math.isfinite(self.request.curve_odds):
            said.add("undid the blur in linear intensity, as for a camera; --tone-curve linear does not")
        if capture.spacing and follows_spacing(calibration.model, capture):
            said.add(f"took the voxel's sides as {' : '.join(f'{x:.3g}' for x in capture.spacing)}")
        if aim := aim_of(calibration.model, capture):
            said.add(f"points are now {aim:.1f} pixels wide at half their height; --resolution sets that")
        return frozenset(said)

    def restore_tile(self, tile: Tile, calibration: Calibration, parts: Sequence[Bands]) -> Restored:
        """Restore a tile from the parts that it reads."""
        return self._restored(tile, calibration, tile.assemble(parts), None)

    def inspect_tile(
        self, tile: Tile, calibration: Calibration, parts: Sequence[Bands]
    ) -> tuple[Bands, Evidence]:
        """Its values, and how its data was weighed and explained."""
        raw = tile.assemble(parts)
        evidence = Evidence.of_unchanged(raw[:, *tile.inner])
        return self._restored(tile, calibration, raw, evidence).values, evidence

    def error_tile(self, tile: Tile, calibration: Calibration, parts: Sequence[Bands]) -> np.ndarray:
        """The standard deviation of its values, as `propagate_noise` gives it."""
        capture, bands, defects = calibration.for_tiles, tile.assemble(parts), Defects()
        inner, places = capture.operator.image_window(tile.inner), self.tiling.places(tile)
        if np.isnan(bands[:, *tile.inner]).all():
            return np.nan * constant(capture, bands[:, *tile.inner].shape[1:])
        if capture.find_defects:
            bands, defects = find_defects(bands, capture, self.tiling.shape, calibration.defects)  # type: ignore[assignment]
        scene = defects, cast_lazily(capture, np.float32), places, self.tiling.shape

        def restore(bands: AnyArray) -> AnyArray:
            solved = solve_tile(calibration.model, bands, *scene, steps=calibration.steps)
            return composed(solved, bands, *scene)[:, *inner]

        return np.asarray(finite(deviation(restore, jnp.asarray(bands, "f4"), capture, jax.random.key(0))))  # type: ignore[arg-type]

    def _restored(
        self, tile: Tile, calibration: Calibration, raw: Bands, evidence: Evidence | None
    ) -> Restored:
        """The stages of `apply`, and what only `restore` offers: `strength`, warnings and the `evidence`."""
        capture, model, shape = calibration.for_tiles, calibration.model, self.tiling.shape
        core, inner = np.s_[:, *tile.inner], np.s_[:, *capture.operator.image_window(tile.inner)]
        if np.isnan(raw[core]).all():
            return Restored(constant(capture, raw[core].shape[1:]))
        bands: Any
        bands, defects, places = raw, Defects(), self.tiling.places(tile)
        if capture.find_defects:
            bands, defects = find_defects(raw, capture, shape, calibration.defects)
        if capture.characters[0].sharp and np.isfinite(bands[core]).all():
            return Restored(
                np.asarray(sharpened(raw, self.strength, capture))[core] if self.strength > 1 else raw[core]
            )
        if self.tiling.count == 1:
            capture = for_frame(calibration.capture, bands, defects, shape)
        is_once = self.is_file and self.tiling.count == 1
        solved = solve_tile(
            model, bands, defects, capture, places, shape, steps=calibration.steps, is_once=is_once
        )
        list(map(stable, solved.solutions))

        image, aim, weights = np.asarray(solved.image), aim_of(model, capture), weights_of(bands, defects)
        if evidence is not None:
            found = weigh(bands, weights, image, capture, capture.operator.placed(places, shape), aim)
            evidence.weights[:], evidence.residual[:] = (x[core] for x in found)
        # The search for a blur has already said how much of the picture does not fit it.
        if defects.outliers is not None and not (self.request.is_blind or self.request.trust_kernel):
            warn_of_rejection(weights[core], bands[core])
        # A result that is held to a resolution is not meant to fit.
        if aim is None and (self.request.is_blind or not self.request.trust_kernel):
            is_compared = (weights == 1) & (np.asarray(solved.replaced) < 0.01)
            warn_of_misfit(image[inner], np.where(is_compared[core], bands[core], np.nan), capture)
        solved = solved._replace(image=sharpened(image, self.strength, capture))
        result = np.asarray(composed(solved, bands, defects, capture, places, shape))[inner]
        result = softened(result, bands[core], weights[core], self.strength, capture.operator)
        if defects.fills is not None and self.is_file:
            axes = tuple(range(1, raw.ndim))
            where, values = (
                regridding(capture.operator).nearest(x[core], axes) for x in (defects.fills, raw)
            )
            result = np.where(where, values, result)
        return Restored(result, int(np.count_nonzero((weights[core] < 0.5) & np.isfinite(raw[core]))))


def _stopping_steps(model: Model, capture: Capture, blocks: Sequence[Bands]) -> tuple[int, ...]:
    """Where the stopping rule ends on some blocks of a scene. Tiles that each chose would show seams."""
    grid = standard_grid(tuple(np.max([b.shape[1:] for b in blocks], 0).tolist()), capture.operator.extent)
    placed = capture.operator.placed(list(map(np.arange, grid)), grid)
    observations = [observe(model, padded(block, grid, np.nan), None, capture, placed) for block in blocks]
    counts = []
    for planes in zip(*(observation.planes for observation in observations), strict=True):
        steps, stopped = 4, np.zeros(0, bool)
        while not stopped.any() and steps < model.steps:
            steps, moves, sizes = min(4 * steps, model.steps), 0.0, 0.0
            for plane in planes:
                change = stable(run(model, plane, steps=steps, record="change")).record
                size = np.sum(plane.f**2, where=True if plane.mask is None else plane.mask)
                moves, sizes = moves + size * np.asarray(change) ** 2, sizes + size
            stopped = np.asarray(moves <= sizes * float(model.tol or 0) ** 2)
        counts.append(int(np.argmax(stopped)) + 1 if stopped.any() else model.steps)
    return tuple(counts)


def _affordable(request: Request, shape: Shape, bands: int) -> Request:
    """The request with only the middle of a PSF that is too wide for memory."""
    if not all(own.is_convolution for own in request.operator.channels(bands)):
        return request
    middles = [affordable(np.asarray(kernel), shape) for kernel in request.operator.blurs]
    if middles[0].shape == request.operator.extent:
        return request
    if (light := min(middle.sum() for middle in middles)) < 0.95:
        warnings.warn(
            f"to bound memory only the middle {middles[0].shape} of the PSF is used, so the haze from the "
            f"other {1 - light:.0%} of its light remains; restore a smaller region instead",
            KernelWarning,
            stacklevel=4,
        )
    operator = Convolution(middles[0]) if request.operator.mixes_channels else PerChannel(middles)
    return dataclasses.replace(request, operator=operator.normalised())


def plan_job(
    shape: Shape,
    bands: int,
    known: Request | Capture,
    model: Model,
    tile: int | None = None,
    *,
    model_name: str = "",
    trust_kernel: bool = False,
    resolution: float | None = None,
    strength: float = 1.0,
) -> Job:
    """Lay out the tiles of a scene with this spatial shape, and check that the model suits it."""
    if tile is not None:
        check_count("tile", tile, 16)
    if resolution is not None:
        model_name = for_point_sources(model, len(shape)) or model_name
    model = aiming_at(model, len(shape), resolution)
    check_schedule(model, model.steps)
    capture = known if isinstance(known, Capture) else None
    request = (
        Request.of(known, trust_kernel) if isinstance(known, Capture) else _affordable(known, shape, bands)
    )
    operator = (capture and capture.contradicted) or request.operator
    check_strength(strength, operator)
    if operator.extent == (1, 1, 1) and min(shape) <= 4 and 3 not in model.dimensions:
        raise ValueError(
            f"an axis of the shape {shape} looks like colour; pass channel_axis (-1 for RGB), or "
            "model='tuned' if it is a thin volume"
        )
    models_for(model, len(operator.image_shape(shape)), bands)  # refuses a model that does not suit
    if not operator.is_local:
        return Job(
            model, request, Tiling.whole(shape, shape), capture, strength=strength, model_name=model_name
        )
    tiling = plan_tiles(shape, widest(operator.blurs), request.boundary, tile, operator.scale, model.traits)
    return Job(model, request, tiling, capture, strength=strength, model_name=model_name)
