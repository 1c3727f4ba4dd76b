"""Turning a data set into examples, by the builder that `restore` uses."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nlrd_jax._numerics.arrays import repeated
from nlrd_jax._numerics.shapes import AnyBands, Bands, Shape
from nlrd_jax._observation.builder import Observation, observe, survey_part
from nlrd_jax._observation.calibration import Calibration, calibrate
from nlrd_jax._observation.indirect import observe_indirectly
from nlrd_jax._observation.request import Request, make_request
from nlrd_jax._observation.survey import Survey, bands_first, with_gaps
from nlrd_jax._observation.units import along_bands
from nlrd_jax._observation.white_noise import noise_of_blocks
from nlrd_jax.core.model import Model
from nlrd_jax.degradation import Pair
from nlrd_jax.physics import Linear, PerChannel
from nlrd_jax.physics._borders import cropped, open_grid, padded, places
from nlrd_jax.physics._imaging import Imaging
from nlrd_jax.restoration._tiling import enlarged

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
    if isinstance(pair.kernel, PerChannel):
        axis = pair.kernel._axis(observed.shape, axis)
    mask = None if pair.mask is None else np.asarray(pair.mask, bool)
    if mask is not None and axis is not None and mask.ndim < observed.ndim:
        mask = np.expand_dims(mask, axis).repeat(observed.shape[axis], axis)
    clean = None if pair.clean is None else bands_first(np.asarray(pair.clean, np.float64), axis)
    if mask is not None and mask.shape != observed.shape:
        raise ValueError(f"item {index}: the mask lacks the observed shape, {observed.shape}")
    raw = bands_first(with_gaps(observed, mask), axis)
    is_imaged = isinstance(pair.kernel, Imaging)
    shape = (len(raw), *pair.kernel._image_shape(raw.shape[1:])) if is_imaged else raw.shape
    # The last pixel of a downsampled image may stand for fewer than the others.
    slack = np.array([1] + [pair.kernel._scale if is_imaged else 1] * (len(shape) - 1))
    if clean is not None and not (
        clean.ndim == len(shape) and np.all(np.subtract(shape, clean.shape) // slack == 0)
    ):
        raise ValueError(f"item {index}: the clean image lacks the shape that was observed, {shape[1:]}")
    return raw, clean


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
    _calibrations: dict[tuple[int, int], Calibration] = dataclasses.field(default_factory=dict)
    _white: dict[tuple[int, int], np.ndarray] = dataclasses.field(default_factory=dict)
    _ranges: dict[int, Survey] = dataclasses.field(default_factory=dict)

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

    def examples(self, index: int, seed: Sequence[int]) -> list[Example]:
        """One item, cropped, degraded and observed. With a kernel for each band, each is an example."""
        rng = np.random.default_rng([*seed, 1])
        pair = self.drawn(index, rng)
        raw, clean = _bands(pair, index)
        if isinstance(pair.kernel, Linear):
            return [self._indirect(pair, raw, clean)]
        if not isinstance(pair.kernel, PerChannel):
            return [self._example(pair, raw, clean, (index, -1), rng)]
        noises = np.broadcast_to(np.array(pair.noise, object), len(raw))
        return [
            self._example(
                dataclasses.replace(pair, kernel=kernel, noise=noise),
                raw[band : band + 1],
                None if clean is None else clean[band : band + 1],
                (index, band),
                rng,
            )
            for band, (kernel, noise) in enumerate(zip(pair.kernel.kernels, noises, strict=True))
        ]

    def _indirect(self, pair: Pair, raw: Bands, clean: Bands | None) -> Example:
        stated = {name: self.description.get(name) for name in ("data_range", "nonnegative")}
        observation, scale = observe_indirectly(self.model, raw, pair.kernel, noise=pair.noise, **stated)
        truth = None if clean is None else (scale * clean).astype(np.float32)
        scored, ones = np.ones((len(raw), *pair.kernel.shape), bool), np.ones(len(raw), np.float32)
        return Example(observation, truth, scored, along_bands(ones, scored), ones, np.int32(0))

    def _example(
        self, pair: Pair, raw: Bands, clean: Bands | None, key: tuple[int, int], rng: np.random.Generator
    ) -> Example:
        (index, band), boundary, whole = key, self.boundary, raw.shape[1:]
        item, request, starts = self.item(index), self._request(pair, raw, index), [0] * len(whole)
        if isinstance(item, Pair):
            if key not in self._calibrations:
                self._calibrations[key] = calibrate(request, survey_part(request, raw))
            calibration = self._calibrations[key]
            if clean is None and item.noise is None and key not in self._white:
                self._white[key] = _white_share(calibration, raw)
            if self.crop is not None and max(whole) > self.crop // request.scale:
                _, *window = _window(raw.shape, max(self.crop // request.scale, 1), 0, rng)
                # A crop does not wrap around.
                raw, boundary, starts = raw[:, *window], "open", [span.start for span in window]
                clean = None if clean is None else clean[:, *enlarged(tuple(window), request.scale)]
        else:
            # The kernel that has just made the image needs no checking.
            request, scene = dataclasses.replace(request, trust_kernel=True), self._range(item, index)
            scene = scene.of_band(band) if scene is not None and band >= 0 else scene
            calibration = calibrate(request, survey_part(request, raw), scene)

        scored, units, shape, imaging = np.isfinite(raw), calibration.units, raw.shape[1:], request.imaging
        if boundary == "open":
            raw = padded(
                raw, open_grid(shape, imaging._extent if imaging else calibration.kernel.shape), np.nan
            )
        if imaging is not None:
            grid = zip(starts, shape, raw.shape[1:], strict=True)
            imaging = imaging._placed([start + places(0, g, n, g) for start, n, g in grid], whole)
        observation, defects = observe(request, calibration, raw, imaging)
        if defects is not None:
            scored &= ~cropped(defects.fills | defects.margins, shape)
        weights = along_bands(units.scale.min() / units.scale, raw).astype(np.float32)
        if clean is not None:
            scored = cropped(repeated(scored, request.scale, len(shape)), clean.shape[1:])
            clean = np.where(scored, units.to_gray(clean) * weights, 0).astype(np.float32)
        white = self._white.get(key, np.ones(len(raw), np.float32))
        return Example(observation, clean, scored, weights, white, np.int32(rng.integers(2**31)))
