"""Turning a data set into examples, by the builder that `restore` uses."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nlrd_jax._numerics.shapes import AnyBands, Bands, Shape
from nlrd_jax._observation.builder import Observation, observe, survey_part
from nlrd_jax._observation.calibration import Calibration, calibrate
from nlrd_jax._observation.request import Request, make_request
from nlrd_jax._observation.survey import Survey, bands_first, with_gaps
from nlrd_jax._observation.units import along_bands
from nlrd_jax._observation.white_noise import noise_of_blocks
from nlrd_jax.core.model import Model
from nlrd_jax.degradation import Pair
from nlrd_jax.physics._borders import cropped, open_grid, padded

Degrader = Callable[[np.ndarray, np.random.Generator], Pair]


class Example(NamedTuple):
    """An observation and its truth, which covers the leading corner of its grid.

    Attributes:
        clean: In gray levels times `weights`.
        scored: Where the loss looks.
        weights: What undoes the bands' unequal scales, so that errors count as in the file.
        white: For each plane, the white part of its noise as a share of the whole, if there is no truth.
    """

    observation: Observation
    clean: AnyBands | None
    scored: AnyBands
    weights: AnyBands
    white: Any
    seed: Any


class Clean(NamedTuple):
    """A clean image with a degradation of its own."""

    image: np.ndarray
    degradation: Degrader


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


def _bands(pair: Pair, index: int) -> tuple[Bands, Bands | None]:
    """The observed and the clean image, with NaN where the first is unobserved."""
    observed, axis = np.asanyarray(pair.observed), pair.channel_axis
    mask = None if pair.mask is None else np.asarray(pair.mask, bool)
    if mask is not None and axis is not None and mask.ndim < observed.ndim:
        mask = np.expand_dims(mask, axis).repeat(observed.shape[axis], axis)
    if any(part is not None and np.shape(part) != observed.shape for part in (pair.clean, mask)):
        raise ValueError(
            f"item {index}: the clean image or the mask lacks the observed shape, {observed.shape}"
        )
    clean = None if pair.clean is None else bands_first(np.asarray(pair.clean, np.float64), axis)
    return bands_first(with_gaps(observed, mask), axis), clean


def _degraded(image: Any, degradation: Degrader, rng: np.random.Generator) -> Pair:
    clean = np.asarray(image, np.float64)
    known = np.isfinite(clean)
    if known.all():
        return degradation(clean, rng)
    pair = degradation(np.where(known, clean, clean[known].mean() if known.any() else 0), rng)
    return dataclasses.replace(pair, mask=known if pair.mask is None else known & pair.mask)


def _white_share(calibration: Calibration, raw: Bands) -> np.ndarray:
    """Stein's estimate is sensitive to the level, which must leave out any allowance for other errors."""
    if any(noise.gain for noise in calibration.noise):
        return np.ones(len(raw), np.float32)
    planes = zip(calibration.units.to_planes(calibration.to_gray(raw)), calibration.planes, strict=True)
    return np.array([noise_of_blocks([plane]) / noise.level for plane, noise in planes], np.float32)


@dataclasses.dataclass
class Source:
    """Draws examples from `data`, which is only ever indexed, so it may read from disk.

    Attributes:
        description: Options of `restore`, for every item.
    """

    model: Model
    data: Sequence[Any]
    degradation: Degrader | None
    crop: int | None
    boundary: str
    description: dict[str, Any] = dataclasses.field(default_factory=dict)
    _calibrations: dict[int, Calibration] = dataclasses.field(default_factory=dict)
    _white: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)
    _ranges: dict[int, Survey] = dataclasses.field(default_factory=dict)

    def batch(self, size: int, seed: Sequence[int]) -> list[Example]:
        """Examples that depend on `seed` alone, so that a resumed run sees the same ones."""
        rng, count = np.random.default_rng(seed), len(self.data)
        whole_passes = list(range(count)) * (size // count)
        chosen = whole_passes + rng.choice(count, size % count, replace=False).tolist()
        return [self.example(index, [*seed, place]) for place, index in enumerate(chosen)]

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

    def _request(self, pair: Pair, raw: Bands, index: int) -> Request:
        try:
            return make_request(
                self.model, raw.shape[1:], len(raw), pair.kernel, noise=pair.noise, **self.description
            )
        except ValueError as error:
            raise ValueError(f"item {index}: {error}") from error

    def _range(self, item: Clean, index: int) -> Survey | None:
        """The range of the whole degraded image, in whose units `restore` would meet a crop."""
        if self.crop is None or self.description.get("data_range") is not None:
            return None
        if index not in self._ranges:
            pair = _degraded(*item, np.random.default_rng(index))
            raw, _ = _bands(pair, index)
            self._ranges[index] = dataclasses.replace(
                survey_part(self._request(pair, raw, index), raw), samples=[]
            )
        return self._ranges[index]

    def example(self, index: int, seed: Sequence[int]) -> Example:
        """One item, cropped, degraded and observed."""
        item, boundary, rng = self.item(index), self.boundary, np.random.default_rng([*seed, 1])
        if isinstance(item, Pair):
            raw, clean = _bands(item, index)
            request = self._request(item, raw, index)
            if index not in self._calibrations:
                self._calibrations[index] = calibrate(request, survey_part(request, raw))
            calibration = self._calibrations[index]
            if clean is None and item.noise is None and index not in self._white:
                self._white[index] = _white_share(calibration, raw)
            if self.crop is not None and max(raw.shape[1:]) > self.crop:
                window = _window(raw.shape, self.crop, 0, rng)
                # A crop does not wrap around.
                raw, clean, boundary = raw[window], None if clean is None else clean[window], "open"
        else:
            pair = self.drawn(index, rng)
            raw, clean = _bands(pair, index)
            # The kernel that has just made the image needs no checking.
            request = dataclasses.replace(self._request(pair, raw, index), trust_kernel=True)
            calibration = calibrate(request, survey_part(request, raw), self._range(item, index))

        scored, units, shape = np.isfinite(raw), calibration.units, raw.shape[1:]
        if boundary == "open":
            raw = padded(raw, open_grid(shape, calibration.kernel.shape), np.nan)
        observation, defects = observe(request, calibration, raw)
        if defects is not None:
            scored &= ~cropped(defects.fills | defects.margins, shape)
        weights = along_bands(units.scale.min() / units.scale, raw).astype(np.float32)
        if clean is not None:
            clean = np.where(scored, units.to_gray(clean) * weights, 0).astype(np.float32)
        white = self._white.get(index, np.ones(len(raw), np.float32))
        return Example(observation, clean, scored, weights, white, np.int32(rng.integers(2**31)))
