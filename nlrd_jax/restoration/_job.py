"""A checked request to restore a scene, and the work on each of its tiles."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nlrd_jax._apply.observation import in_own_units, with_white_kept
from nlrd_jax._apply.policy import aim_of, aiming_at, chosen, counts_light, groups_for, models_for
from nlrd_jax._apply.solving import solve_planes, stable
from nlrd_jax._capture.description import width
from nlrd_jax._capture.record import Capture
from nlrd_jax._estimate.request import Request
from nlrd_jax._estimate.statistics import Survey, survey_part, survey_windows, with_sound_samples
from nlrd_jax._estimate.tone import calibrate_with_curve
from nlrd_jax._numerics.arrays import along_bands
from nlrd_jax._numerics.shapes import Bands, Shape, Window
from nlrd_jax._numerics.threads import in_order
from nlrd_jax._screening.tiles import Defects, observe_tile
from nlrd_jax.core._running import check_schedule, run
from nlrd_jax.core.model import Model, check_count
from nlrd_jax.errors import KernelWarning
from nlrd_jax.physics._blurs import lies_within, sharpest, widest
from nlrd_jax.physics._borders import padded, standard_grid
from nlrd_jax.physics._convolution import Convolution
from nlrd_jax.physics._operator import regridding
from nlrd_jax.physics._per_channel import PerChannel
from nlrd_jax.restoration._evidence import Evidence, weigh
from nlrd_jax.restoration._misfit import warn_of_misfit
from nlrd_jax.restoration._ripples import without_ripples
from nlrd_jax.restoration._strength import check_strength, sharpened, softened
from nlrd_jax.restoration._tiling import PAIRED_PIXELS, Tile, Tiling, affordable, plan_tiles

# A scene whose span differs from its capture's by more than this factor is probably in other units.
_OTHER_UNITS = 30


class Group(NamedTuple):
    """What the tiles must agree on, for bands that are restored together.

    Attributes:
        constant: Each band's one value, if they have nothing in them.
        steps: The step count of each plane that stands in for a stopping rule in a tiled scene.
    """

    bands: slice
    capture: Capture
    constant: np.ndarray | None = None
    steps: tuple[int, ...] = ()


class Settled(NamedTuple):
    """A scene's capture, the model that was chosen for it, its groups of bands, and its defects."""

    capture: Capture
    model: Model
    groups: list[Group]
    defects: Defects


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

    @property
    def workers(self) -> int:
        """How many tiles to work on at once, unless the user says."""
        return 2 if math.prod(self.tiling.grid) * self.request.operator.scale**2 <= PAIRED_PIXELS else 1

    @property
    def survey_windows(self) -> list[Window]:
        return survey_windows(self.request, self.tiling.shape)

    def place(self, tile: Tile) -> Window:
        """Where a tile lies in the result."""
        return self.request.operator.image_window(tile.core)

    def survey(self, window: Window, parts: Sequence[Bands]) -> Survey:
        """The survey of one window of the scene."""
        return survey_part(self.request, parts[0], [span.start for span in window], self.tiling.shape)

    def settle(self, found: Survey) -> Settled:
        """Settle everything that the tiles must agree on."""
        is_seen = np.isfinite(found.low)
        if not (is_seen.any() or self.is_file) or not (is_seen.all() or self.request.operator.is_local):
            raise ValueError(
                "no pixel is observed; check the mask (True means observed) and the NaN in the image"
            )
        if (capture := self.capture) is not None:
            _warn_of_other_units(capture, found)
        else:
            capture, found = calibrate_with_curve(self.request, with_sound_samples(self.request, found))
        model = chosen(self.model, capture)
        settled = [self._group(bands, own, found) for bands, own in groups_for(model, capture)]
        grid = self.tiling.grid if self.tiling.count == len(settled) == 1 else ()
        return Settled(
            capture, model, settled, found.defects_under(capture, self.request, self.tiling.shape, grid)
        )

    def choices(self, settled: Settled) -> frozenset[str]:
        """What was chosen for the scene that its user should know of."""
        said = set()
        if settled.capture.tone_curve != self.request.tone_curve:
            said.add("undid the blur in linear light, as for a camera; --tone-curve linear does not")
        if counts_light(settled.model) and not counts_light(self.model):
            is_frame = len(self.tiling.shape) == 2
            scene, name = ("a field of stars or beads", "sky") if is_frame else ("a stack of light", "stack")
            said.add(f"is {scene}, so the model '{name}' restored it")
        if aim := aim_of(settled.model, settled.capture):
            said.add(f"points are now {aim:.1f} pixels wide at half their height; --resolution sets that")
        return frozenset(said)

    def _group(self, bands: slice, capture: Capture, found: Survey) -> Group:
        operator, low = capture.contradicted or capture.operator, found.low[bands]
        if not operator.is_local:
            return Group(bands, capture)
        if not np.any(found.high[bands] > low):
            return Group(bands, capture, np.where(np.isfinite(low), low, 0))
        if not lies_within(kernel := sharpest(operator.blurs), self.tiling.shape):
            raise ValueError(
                f"the kernel, of shape {kernel.shape}, is larger than the image, of shape "
                f"{self.tiling.shape}; crop the kernel, or check that it belongs to this image"
            )
        narrowing = (
            width(capture.operator.blurs[0]) / width(kernel)
            if capture.contradicted and kernel.size > 1
            else 1
        )
        if narrowing < 0.99 and self.capture is None:
            warnings.warn(
                "the image holds detail that this kernel would have removed, so the kernel was narrowed to "
                f"{narrowing:.0%} of its width; check its size, angle and "
                "pixel scale, or insist on it with --trust-kernel (trust_kernel=True in Python)",
                KernelWarning,
                stacklevel=2,
            )
        if self.model.tol is None or self.tiling.count == 1:
            return Group(bands, capture)
        blocks = [sample.values[bands] for sample in found.samples]
        return Group(bands, capture, steps=_stopping_steps(self.model, capture, blocks))

    def restore_tile(self, tile: Tile, settled: Settled, parts: Sequence[Bands]) -> Restored:
        """Restore a tile from the parts that it reads."""
        return self._restored(tile, settled, parts, inspects=False)[0]

    def inspect_tile(self, tile: Tile, settled: Settled, parts: Sequence[Bands]) -> tuple[Bands, Evidence]:
        """Its values, and how its data was weighed and explained."""
        result, evidence = self._restored(tile, settled, parts, inspects=True)
        return result.values, Evidence(*map(np.concatenate, zip(*evidence, strict=True)))

    def _restored(
        self, tile: Tile, settled: Settled, parts: Sequence[Bands], inspects: bool
    ) -> tuple[Restored, list[Evidence]]:
        def restore(group: Group) -> tuple[Bands, int, Evidence | None]:
            raw = tile.assemble([part[group.bands] for part in parts])
            return self._restore_group(tile, group, raw, settled, inspects)

        results, counts, evidence = zip(*in_order(restore, settled.groups, self.workers), strict=True)
        result = results[0] if len(results) == 1 else np.concatenate(results)
        if len(result) > 1 and np.isfinite(settled.capture.saturation).all() and self.strength:
            result = np.asarray(
                with_white_kept(result, tile.assemble(parts)[:, *tile.inner], settled.capture)
            )
        return Restored(result, sum(counts)), list(evidence)

    def _restore_group(
        self, tile: Tile, group: Group, raw: Bands, settled: Settled, inspects: bool
    ) -> tuple[Bands, int, Evidence | None]:
        capture, operator = group.capture, group.capture.operator
        core, inner = (slice(None), *tile.inner), operator.image_window(tile.inner)
        if group.constant is not None or np.isnan(raw[core]).all():
            level = capture.levels.low if group.constant is None else group.constant
            level = along_bands(capture.tone_curve.encode(np.maximum(level, capture.floor)), raw)
            result = np.broadcast_to(level, (len(raw), *(s.stop - s.start for s in inner))).copy()
            return result, 0, Evidence.of_constant(raw[core])
        places, light = self.tiling.places(tile), capture.tone_curve.decode(raw)
        placed = operator.placed(places, self.tiling.shape)
        observation, screened, fills = seen = observe_tile(
            settled.model, light, capture, placed, settled.defects
        )
        screened = screened.keeping(operator.kept_at(places, self.tiling.shape))
        models = models_for(settled.model, len(inner), len(raw), capture.characters[0].sparse)
        solutions = solve_planes(models, observation, group.steps, self.is_file and self.tiling.count == 1)
        gray = np.asarray(observation.gray(np.stack([stable(solution).u for solution in solutions])))
        if capture.characters[0].glare:
            data, noise = np.asarray(observation.units.to_gray(light)), float(observation.units.noise)
            gray = without_ripples(gray, data, sharpest(operator.blurs), noise)
        aim, evidence = aim_of(settled.model, capture), None
        if inspects:
            found = weigh(
                light, screened, np.asarray(observation.units.from_gray(gray)), capture, placed, aim
            )
            evidence = Evidence(*(x[core] for x in found))
        gray = sharpened(gray, self.strength, operator.scale)
        result = np.asarray(in_own_units(gray[:, *inner], capture, observation.units))
        # A result that is sharpened further, or held to a resolution, is not meant to fit.
        if self.strength <= 1 and aim is None and (self.request.is_blind or not self.request.trust_kernel):
            solved, data = observation.highlights.kept, np.asarray(screened.light)
            # Nor is a lamp that was eroded.
            data = data if solved is None else np.where(np.asarray(solved) > 0.99, data, np.nan)
            warn_of_misfit(result, data[core], capture)
        if screened.kept is not None:
            result = np.asarray(
                screened._replace(kept=screened.kept[core]).put_back(result, raw[core], operator)
            )
        if self.strength < 1:
            data = raw if fills is None else np.where(fills, np.nan, raw)
            weights = None if screened.weights is None else np.asarray(screened.weights[core])
            result = softened(result, data[core], weights, self.strength, operator)
        if fills is None or not self.is_file:
            return result, seen.left_out(core), evidence
        where, values = (
            regridding(operator).nearest(x[core], tuple(range(1, raw.ndim))) for x in (fills, raw)
        )
        return np.where(where, values, result), seen.left_out(core), evidence


def _warn_of_other_units(capture: Capture, found: Survey) -> None:
    own, known = np.max(found.high - found.low), np.max(capture.levels.high - capture.levels.low)
    if capture.operator.is_local and own > 0 and not known / _OTHER_UNITS < own < known * _OTHER_UNITS:
        warnings.warn(
            f"the image's values span {own:.3g}, and those of the capture's scene {known:.3g}; check that "
            "both have the same type and units, or estimate a capture from this image",
            stacklevel=2,
        )


def _stopping_steps(model: Model, capture: Capture, blocks: Sequence[Bands]) -> tuple[int, ...]:
    """Where the stopping rule ends on some blocks of a scene. Tiles that each chose would show seams."""
    grid = standard_grid(tuple(np.max([b.shape[1:] for b in blocks], 0).tolist()), capture.operator.extent)
    placed = capture.operator.placed(list(map(np.arange, grid)), grid)
    observations = [
        observe_tile(model, padded(block, grid, np.nan), capture, placed, Defects()).observation
        for block in blocks
    ]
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
    trust_kernel: bool = False,
    resolution: float | None = None,
    strength: float = 1.0,
) -> Job:
    """Lay out the tiles of a scene with this spatial shape, and check that the model suits it."""
    if tile is not None:
        check_count("tile", tile, 16)
    model = aiming_at(model, len(shape), resolution)
    check_schedule(model, model.steps)
    capture = known if isinstance(known, Capture) else None
    request = (
        Request.of(known, trust_kernel) if isinstance(known, Capture) else _affordable(known, shape, bands)
    )
    operator = request.operator
    check_strength(strength, operator)
    if operator.extent == (1, 1, 1) and min(shape) <= 4 and 3 not in model.dimensions:
        raise ValueError(
            f"an axis of the shape {shape} looks like colour; pass channel_axis (-1 for RGB), or "
            "model='tuned' if it is a thin volume"
        )
    models_for(model, len(operator.image_shape(shape)), bands)  # refuses a model that does not suit
    if not operator.is_local:
        return Job(model, request, Tiling.whole(shape, shape), capture, strength=strength)
    tiling = plan_tiles(shape, widest(operator.blurs), request.boundary, tile, operator.scale, model.traits)
    return Job(model, request, tiling, capture, strength=strength)
