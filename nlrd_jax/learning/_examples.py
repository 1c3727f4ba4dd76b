"""Turning a data set into examples, observed as `apply` and `restore` observe."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from nlrd_jax._apply.observation import Observation, observe
from nlrd_jax._apply.pipeline import Defects, find_defects
from nlrd_jax._apply.selection import can_dispatch, groups_for, specialist
from nlrd_jax._capture.record import Capture
from nlrd_jax._estimate.calibration import calibrate
from nlrd_jax._estimate.noise.white import noise_of_blocks
from nlrd_jax._estimate.request import Options, Request, make_request
from nlrd_jax._estimate.statistics import Statistics, gather, with_gaps
from nlrd_jax._numerics.arrays import along_bands, bands_first, cast_lazily, repeated
from nlrd_jax._numerics.shapes import AnyArray, Bands, Shape, Window
from nlrd_jax.core.model import Model
from nlrd_jax.degradation import Degradation, Pair
from nlrd_jax.physics._borders import corner, cropped, open_grid, padded
from nlrd_jax.physics._convolution import as_operator
from nlrd_jax.physics._noise import varies

Degrader = Callable[[np.ndarray, np.random.Generator], Pair]
_PROBED = 8


class Example(NamedTuple):
    """An observation and its ground truth, in the leading corner of its grid.

    Attributes:
        clean: In gray levels times `weights`.
        floor: The least that each band can be, in gray levels.
        scored: Where the loss looks.
        weights: What undoes the bands' unequal scales, so that errors count as in the file.
        white: For each plane, the white share of its noise, if there is no ground truth.
    """

    observation: Observation
    clean: AnyArray | None
    floor: AnyArray
    scored: AnyArray
    weights: AnyArray
    white: AnyArray
    seed: AnyArray | np.integer


class _Measured(NamedTuple):
    """The capture of an item, and whether its crops must be searched for defects."""

    capture: Capture
    has_defects: bool


class Clean(NamedTuple):
    """A clean image with a degradation of its own."""

    image: np.ndarray
    degradation: Degrader


Item: TypeAlias = Pair | Clean | np.ndarray


def _window(shape: Shape, size: int | None, axis: int | None, rng: np.random.Generator) -> tuple[slice, ...]:
    """A random crop of every axis but that of the channels."""
    if size is None:
        return ()
    spatial = [axis is None or i != axis % len(shape) for i in range(len(shape))]
    starts = [
        int(rng.integers(max(n - size, 0) + 1)) if cut else None
        for n, cut in zip(shape, spatial, strict=True)
    ]
    return tuple(slice(None) if start is None else slice(start, start + size) for start in starts)


def _bands(pair: Pair) -> tuple[Bands, Bands | None]:
    """The observed and the clean image, with NaN where the first is unobserved."""
    observed, axis = np.asanyarray(pair.observed), pair.channel_axis
    operator = as_operator(pair.kernel, observed.ndim - (axis is not None))
    axis = operator.channel_axis(observed.shape, axis)
    mask = None if pair.mask is None else np.asarray(pair.mask, bool)
    if mask is not None and axis is not None and mask.ndim < observed.ndim:
        mask = np.expand_dims(mask, axis).repeat(observed.shape[axis], axis)
    clean = None if pair.clean is None else bands_first(np.asarray(pair.clean, np.float64), axis)
    if mask is not None and mask.shape != observed.shape:
        raise ValueError(f"the mask lacks the observed shape, {observed.shape}")
    raw = bands_first(with_gaps(observed, mask), axis)
    shape = (len(raw), *operator.image_shape(raw.shape[1:]))
    # The last pixel of a downsampled image may stand for fewer than the others.
    slack = np.array([1] + [operator.scale] * (len(shape) - 1))
    if clean is not None and not (
        clean.ndim == len(shape) and np.all(np.subtract(shape, clean.shape) // slack == 0)
    ):
        raise ValueError(f"the clean image lacks the shape that was observed, {shape[1:]}")
    return raw, clean


def _degraded(image: np.ndarray, degradation: Degrader, rng: np.random.Generator) -> Pair:
    clean = np.asarray(image, np.float64)
    known = np.isfinite(clean)
    if known.all():
        return degradation(clean, rng)
    pair = degradation(np.where(known, clean, clean[known].mean() if known.any() else 0), rng)
    return dataclasses.replace(pair, mask=known if pair.mask is None else known & pair.mask)


def _white_share(observation: Observation) -> np.ndarray:
    """Stein's estimate is sensitive to the level, which must leave out any allowance for other errors."""
    planes = [
        np.where(True if x.mask is None else x.mask, x.f, np.nan).astype(float) for x in observation.planes
    ]
    return np.array(
        [noise_of_blocks([f]) / x.noise for f, x in zip(planes, observation.planes, strict=True)], "f4"
    )


@dataclasses.dataclass
class Source:
    """Draws examples from `data`, which is only ever indexed, so it may read from disk.

    Attributes:
        description: Options of `restore`, for every item.
    """

    model: Model
    data: Sequence[Item]
    degradation: Degrader | None
    crop: int | None
    boundary: str
    description: Options = dataclasses.field(default_factory=lambda: Options())
    _measured: dict[int, _Measured] = dataclasses.field(default_factory=dict)
    _white: dict[tuple[int, int], np.ndarray] = dataclasses.field(default_factory=dict)
    _ranges: dict[int, Statistics] = dataclasses.field(default_factory=dict)

    def batch(self, size: int, seed: Sequence[int]) -> list[Example]:
        """Examples that depend on `seed` alone, so that a resumed run sees the same ones."""
        rng, count = np.random.default_rng(seed), len(self.data)
        whole_passes = list(range(count)) * (size // count)
        chosen = whole_passes + rng.choice(count, size % count, replace=False).tolist()
        return [x for place, index in enumerate(chosen) for x in self.examples(index, [*seed, place])]

    def item(self, index: int) -> Pair | Clean:
        """A pair, or what makes one."""
        item = self.data[index]
        if isinstance(item, Pair | Clean):
            return item
        if self.degradation is None:
            raise ValueError(
                f"item {index} is a {type(item).__name__}; pass Pair(observed, clean, kernel) items, "
                "or clean images with degradation=Degradation(kernel, noise=...)"
            )
        return Clean(item if hasattr(item, "shape") else np.asarray(item), self.degradation)

    def drawn(self, index: int, rng: np.random.Generator) -> Pair:
        """A pair as it is, or one made from a crop of a clean image."""
        item = self.item(index)
        if isinstance(item, Pair):
            return item
        window = _window(item.image.shape, self.crop, getattr(item.degradation, "channel_axis", None), rng)
        return _degraded(item.image[window], item.degradation, rng)

    def _request(self, pair: Pair, raw: Bands) -> Request:
        return make_request(raw.shape[1:], len(raw), pair.kernel, self.description | {"noise": pair.noise})

    def _range(self, item: Clean, index: int) -> Statistics | None:
        """The range of the whole degraded image, in whose units `restore` would meet a crop."""
        if self.crop is None or self.description.get("data_range") is not None:
            return None
        if index not in self._ranges:
            pair = _degraded(*item, np.random.default_rng(index))
            raw, _ = _bands(pair)
            found = gather(self._request(pair, raw), raw)
            self._ranges[index] = Statistics(found.low, found.top, [])
        return self._ranges[index]

    def _measure(self, index: int, pair: Pair, raw: Bands) -> _Measured:
        """A pair is measured once, and a fresh degradation each time."""
        if index in self._measured:
            return self._measured[index]
        item, request, scene = self.item(index), self._request(pair, raw), None
        if isinstance(item, Clean):
            # The kernel that has just made the image needs no checking, and a `Degradation` adds no defects.
            is_sought = request.find_defects and type(item.degradation) is not Degradation
            request = dataclasses.replace(request, trust_kernel=True, find_defects=is_sought)
            scene = self._range(item, index)
        found = gather(request, raw)
        capture = calibrate(request, found, scene)
        has_defects = found.detection is not None and any(x is not None for x in found.detection.defects)
        measured = _Measured(capture, has_defects)
        if isinstance(item, Pair):
            self._measured[index] = measured
        return measured

    def is_dispatched(self, seed: int) -> bool:
        """Whether `restore` would give any of the first items to another model."""

        def capture(index: int) -> Capture:
            pair = self.drawn(index, np.random.default_rng([seed, index]))
            return self._measure(index, pair, _bands(pair)[0]).capture

        return can_dispatch(self.model) and any(
            specialist(self.model, capture(index)) for index in range(min(len(self.data), _PROBED))
        )

    def examples(self, index: int, seed: Sequence[int]) -> list[Example]:
        """One item, cropped, degraded and observed. Bands that are restored apart are each an example."""
        rng = np.random.default_rng([*seed, 1])
        pair = self.drawn(index, rng)
        try:
            raw, clean = _bands(pair)
            capture, has_defects = self._measure(index, pair, raw)
        except ValueError as error:
            raise ValueError(f"item {index}: {error}") from error
        examples = []
        for number, (bands, own) in enumerate(groups_for(self.model, capture)):
            measured, key = _Measured(own, has_defects), (index, number)
            if (
                clean is None
                and pair.noise is None
                and key not in self._white
                and not any(map(varies, own.noise))
            ):
                whole = own.operator.placed(corner(raw.shape[1:], raw.shape[1:]), raw.shape[1:])
                self._white[key] = _white_share(observe(self.model, raw[bands], None, own, whole))
            window = self._window(raw.shape[1:], own, rng) if index in self._measured else None
            example = self._example(raw[bands], None if clean is None else clean[bands], measured, window)
            examples.append(
                example._replace(
                    white=self._white.get(key, example.white), seed=np.int32(rng.integers(2**31))
                )
            )
        return examples

    def _window(self, shape: Shape, capture: Capture, rng: np.random.Generator) -> Window | None:
        """A random crop of a pair's data, or None for the whole."""
        operator = capture.operator
        if self.crop is None or not operator.is_local or max(shape) <= self.crop // operator.scale:
            return None
        return _window(shape, max(self.crop // operator.scale, 1), None, rng)

    def _example(
        self, raw: Bands, clean: Bands | None, measured: _Measured, window: Window | None
    ) -> Example:
        capture, operator, whole = measured.capture, measured.capture.operator, raw.shape[1:]
        if window is not None:
            raw, clean = raw[:, *window], None if clean is None else clean[:, *operator.image_window(window)]
        shape = raw.shape[1:]
        # A crop does not wrap around.
        is_open = operator.is_local and (self.boundary == "open" or window is not None)
        grid = open_grid(shape, operator.extent) if is_open else shape
        starts = [span.start for span in window] if window else [0] * len(shape)
        placed = operator.placed([a + x for a, x in zip(starts, corner(shape, grid), strict=True)], whole)
        bands, defects = padded(raw, grid, np.nan), Defects()
        if measured.has_defects:
            bands, defects = find_defects(bands, operator, capture.tone_curve, shape)  # type: ignore[assignment]
        observation = observe(self.model, bands, defects.outliers, capture, placed)
        scored = np.isfinite(cropped(bands, shape))
        if defects.outliers is not None:
            scored &= cropped(defects.outliers.kept, shape) < 0.5
        if not operator.is_local:
            scored = np.ones((len(raw), *operator.image_shape(shape)), bool)
        units = observation.units
        weights = along_bands(units.scale.min() / units.scale, scored).astype(np.float32)
        if clean is not None:
            scored = cropped(repeated(scored, operator.scale, scored.ndim - 1), clean.shape[1:])
            clean = np.where(scored, units.to_gray(clean) * weights, 0).astype(np.float32)
        floor = units.to_gray(capture.floor).astype(np.float32)
        # The loss is in gray levels, so it needs no unit that float32 might not hold.
        neutral = units._replace(offset=np.zeros(len(raw)), scale=np.ones(len(raw)))
        observation = dataclasses.replace(observation, units=cast_lazily(neutral, np.float32))
        return Example(observation, clean, floor, scored, weights, np.ones(len(raw), np.float32), np.int32(0))
