"""Turning a data set into examples, observed as `apply` and `restore` observe."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nlrd_jax._apply.observation import Observation, observe
from nlrd_jax._apply.pipeline import Defects, find_defects
from nlrd_jax._apply.selection import PlaneModels, groups_for
from nlrd_jax._capture.levels import adapted
from nlrd_jax._capture.record import Capture
from nlrd_jax._capture.units import Units
from nlrd_jax._estimate.calibration import calibrate
from nlrd_jax._estimate.request import Options, Request, make_request
from nlrd_jax._estimate.statistics import Statistics, gather
from nlrd_jax._numerics.arrays import along_bands, cast_lazily, repeated
from nlrd_jax._numerics.shapes import AnyArray, Bands
from nlrd_jax.core._maps import maps_of, placed
from nlrd_jax.core.model import Model
from nlrd_jax.degradation import Degradation
from nlrd_jax.learning import _sure
from nlrd_jax.learning._data import Clean
from nlrd_jax.learning._draws import Draw, Sampler, degraded
from nlrd_jax.learning._links import Sides, sides_of
from nlrd_jax.physics._borders import corner, cropped, open_grid, padded
from nlrd_jax.physics._noise import NoiseLike
from nlrd_jax.restoration._requests import overridden

_PROBED = 8
# Two shots that differ by this many standard deviations hold a cosmic ray, or something that moved.
_TRANSIENT = 8


class Example(NamedTuple):
    """An observation and its target, in the leading corner of its grid.

    Attributes:
        clean: The ground truth or the other shot, in gray levels times `weights`.
        floor: The least that each band can be, in gray levels.
        scored: Where the loss looks.
        weights: What undoes the bands' unequal scales, so that errors count as in the file.
        white: For each plane, the white share of its noise, if there is no target.
        coverage: The share of the pixels that have a target and belong to this side of the split.
        shift: If the target is another shot, the fraction of a pixel by which it is displaced.
        is_partial: True if that shot is blurred, and so shows only part of the scene; otherwise None.
        places: The coordinates of the grid in the whole image, for each parameter that is a map.
    """

    observation: Observation
    clean: AnyArray | None
    floor: AnyArray
    scored: AnyArray
    weights: AnyArray
    white: AnyArray
    seed: AnyArray | np.integer
    coverage: AnyArray | np.floating
    shift: AnyArray | None = None
    is_partial: np.bool_ | None = None
    places: dict[str, list[AnyArray]] | None = None

    def placed(self, models: PlaneModels) -> PlaneModels:
        """The models, with their maps cut to this example."""
        luminance, scale = models.luminance, self.observation.planes[0].operator.scale
        for name, places in (self.places or {}).items():
            luminance = placed(luminance, [name], places, scale)
        return models._replace(luminance=luminance)


class _Measured(NamedTuple):
    """An observation's capture, whether its crops may hold defects, and each group's `white`."""

    capture: Capture
    has_defects: bool
    white: list[np.ndarray]


def loss_scale(units: Units, is_shot: bool) -> float:
    """What an error in the image's units is multiplied by in the loss.

    It gives gray levels; but for shots, standard deviations of the noise, or the noisiest scene would decide.
    """
    return float(units.scale.min() / (units.noise if is_shot else 1))


def _without_transients(other: Bands, own: Bands, capture: Capture) -> Bands:
    """The other shot, with NaN where it differs from this one by far more than the noise."""
    pairs = zip(capture.noise, np.minimum(own, other), strict=True)
    size = np.abs(other - own) / np.sqrt([noise.variance(level) + 1e-300 for noise, level in pairs])
    for _ in range(2):
        spread = math.sqrt(np.nansum(size**2) / max(np.count_nonzero(size == size), 1))
        other, size = (np.where(size > _TRANSIENT * max(spread, 1), np.nan, x) for x in (other, size))
    return other


@dataclasses.dataclass
class Source(Sampler):
    """Makes the examples of a data set for one model.

    Attributes:
        description: Options of `restore`, for every item.
    """

    model: Model
    description: Options = dataclasses.field(default_factory=lambda: Options())
    _measured: dict[tuple[int, int], _Measured] = dataclasses.field(default_factory=dict)
    _ranges: dict[int, Statistics] = dataclasses.field(default_factory=dict)

    def batch(self, size: int, seed: Sequence[int]) -> list[Example]:
        """Examples that depend on `seed` alone, so that a resumed run sees the same ones.

        Its last number is that of the update.
        """
        chosen = self.data.chosen(size, seed[-1], np.random.default_rng(seed))
        chosen = [index for index in chosen if self.data.links(index)] or [next(self.data.usable())]
        return [x for place, index in enumerate(chosen) for x in self.examples(index, [*seed, place])]

    def examples(self, index: int, seed: Sequence[int]) -> list[Example]:
        """One item, cropped, degraded and observed. Bands that are restored apart are each an example."""
        rng = np.random.default_rng([*seed, 1])
        return self.observed(self.at_random(index, rng), rng)

    def captures(self, seed: int) -> list[Capture]:
        """Those of the first items."""
        indices = itertools.islice(self.data.usable(), _PROBED)
        draws = (self.drawn(i, self.data.links(i)[0], np.random.default_rng([seed, i])) for i in indices)
        return [self.measure(draw).capture for draw in draws]

    def _request(self, sides: Sides, noise: NoiseLike | None) -> Request:
        options = self.description | Options(noise=noise)
        return make_request(sides.shape, len(sides.observed), sides.operator, options)

    def _range(self, item: Clean, index: int) -> Statistics | None:
        """The range of the whole degraded image, in whose units `restore` would meet a crop."""
        if self.crop is None or self.description.get("data_range") is not None:
            return None
        if index not in self._ranges:
            pair = degraded(*item, np.random.default_rng(index))
            sides = sides_of(pair)
            found = gather(self._request(sides, pair.noise), sides.read())
            self._ranges[index] = Statistics(found.low, found.top, [])
        return self._ranges[index]

    def measure(self, draw: Draw) -> _Measured:
        """An observation is measured once, and a fresh degradation each time."""
        key = draw.index, draw.link.frames[0] if draw.link.frames else 0
        if key in self._measured:
            return self._measured[key]
        item, raw, scene = self.data[draw.index], draw.sides.read(), None
        with self.data.naming(draw.index):
            request = self._request(draw.sides, draw.noise)
            if isinstance(item, Clean):
                # The kernel that made the image needs no checking, and a `Degradation` adds no defects.
                is_sought = request.find_defects and type(item.degradation) is not Degradation
                request = dataclasses.replace(request, trust_kernel=True, find_defects=is_sought)
                scene = self._range(item, draw.index)
            if isinstance(draw.link.kernel, Capture):
                capture = overridden(draw.link.kernel, self.description | Options(noise=request.noise))
                found = gather(Request.of(capture), raw, curve=capture.tone_curve)
                if capture.operator.is_local:
                    capture = adapted(capture, found.decoded(capture.tone_curve).levels)
            else:
                capture = calibrate(request, found := gather(request, raw), scene)
            white = []
            if draw.sides.target is None:
                white = _sure.white_shares(self.model, raw, capture, is_stated=draw.noise is not None)
        has_defects = found.detection is not None and any(x is not None for x in found.detection.defects)
        measured = _Measured(capture, has_defects, white)
        if not isinstance(item, Clean):
            self._measured[key] = measured
        return measured

    def target(
        self, draw: Draw, capture: Capture, is_held_out: bool
    ) -> tuple[Bands | None, np.ndarray | None]:
        """The target in linear intensity, with NaN where the loss must not look, and its `shift`."""
        sides, link, shift = draw.sides, draw.link, None
        if sides.target is None:
            return None, None
        if link.frames is None:
            target = capture.tone_curve.decode(link.truth(sides, draw.window))
        else:
            target, shift = link.other_shot(sides, draw.window or tuple(slice(0, n) for n in sides.shape))
            own, target = map(capture.tone_curve.decode, (sides.read(draw.window or ()), target))
            target = _without_transients(target, own, capture)
        return np.where(self.held(draw) == is_held_out, target, np.nan), shift

    def observed(self, draw: Draw, rng: np.random.Generator, is_held_out: bool = False) -> list[Example]:
        """An example for each group of bands."""
        target, shift = self.target(draw, self.measure(draw).capture, is_held_out)
        return self.examples_of(draw, draw.sides.read(draw.window or ()), target, shift, rng, is_held_out)

    def examples_of(
        self,
        draw: Draw,
        raw: Bands,
        target: Bands | None,
        shift: np.ndarray | None,
        rng: np.random.Generator,
        is_held_out: bool = False,
    ) -> list[Example]:
        """The same, with these pixels in the draw's window."""
        (capture, has_defects, white), examples = self.measure(draw), []
        for number, (bands, own) in enumerate(groups_for(self.model, capture)):
            clean = None if target is None else target[bands]
            example = self._example(draw, raw[bands], clean, own, has_defects)
            if target is None:
                is_used = self.held(draw) == is_held_out
                example = example._replace(scored=example.scored & is_used, white=white[number])
            examples.append(
                example._replace(seed=np.int32(rng.integers(2**31)), shift=cast_lazily(shift, np.float32))
            )
        return examples

    def _example(
        self, draw: Draw, raw: Bands, clean: Bands | None, capture: Capture, has_defects: bool
    ) -> Example:
        operator, window, shape, is_shot = (
            capture.operator,
            draw.window,
            raw.shape[1:],
            bool(draw.link.frames),
        )
        # Neither a crop nor a camera's frame wraps around.
        is_open = operator.is_local and (self.data.boundary == "open" or window is not None or is_shot)
        grid = open_grid(shape, operator.extent) if is_open else shape
        starts = [span.start for span in window] if window else [0] * len(shape)
        places = [a + x for a, x in zip(starts, corner(shape, grid), strict=True)]
        bands, defects = padded(raw, grid, np.nan), Defects()
        if has_defects:
            bands, defects = find_defects(bands, dataclasses.replace(capture, operator=operator), shape)  # type: ignore[assignment]
        observation = observe(
            self.model, bands, defects.outliers, capture, operator.placed(places, draw.sides.shape)
        )
        scored = np.isfinite(cropped(bands, shape)) & ~np.isin(
            raw, draw.link.match.fills[0] if draw.link.match else ()
        )
        if defects.outliers is not None:
            scored &= cropped(defects.outliers.kept, shape) < 0.5
        if not (operator.is_local or is_shot):
            scored = np.ones((len(raw), *operator.image_shape(shape)), bool)
        units, coverage = observation.units, np.float32(1)
        weights = along_bands(loss_scale(units, is_shot) / units.scale, scored).astype(np.float32)
        if clean is not None:
            scored = repeated(scored, 1 if is_shot else operator.scale, scored.ndim - 1)
            scored = cropped(scored, clean.shape[1:]) & np.isfinite(clean)
            coverage = np.float32(np.isfinite(clean).mean() or 1)
            clean = np.where(scored, units.to_gray(clean) * weights, 0).astype(np.float32)
        floor = units.to_gray(capture.floor).astype(np.float32)
        # The loss is in gray levels, so it needs no unit that float32 might not hold.
        neutral = units._replace(offset=np.zeros(len(raw)), scale=np.ones(len(raw)))
        observation = dataclasses.replace(observation, units=cast_lazily(neutral, np.float32))
        white = np.ones(len(raw), np.float32)
        is_partial = np.True_ if is_shot and math.prod(operator.extent) * operator.scale > 1 else None
        with self.data.naming(draw.index):
            maps = dict.fromkeys(maps_of(self.model, operator, draw.sides.shape), places)
        example = Example(observation, clean, floor, scored, weights, white, np.int32(0), coverage)
        return example._replace(is_partial=is_partial, places=maps if operator.is_local else None)
