"""Turning a data set into examples that the solver can take."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from nlrd_jax import kernels
from nlrd_jax.degradation import Pair
from nlrd_jax.restoration.noise import estimate_noise

Degrader = Callable[[np.ndarray, np.random.Generator], Pair]


class Example(NamedTuple):
    """A periodic problem. `clean` covers the leading corner of `observed`; the rest is padding."""

    observed: Any
    clean: Any
    kernel: Any
    mask: Any
    noise: Any
    seed: Any


class Clean(NamedTuple):
    """A clean image with a degradation of its own."""

    image: np.ndarray
    degradation: Degrader


def _window(shape: tuple[int, ...], size: int, rng: np.random.Generator) -> tuple[slice, ...]:
    starts = [int(rng.integers(max(n - size, 0) + 1)) for n in shape]
    return tuple(slice(start, start + size) for start in starts)


@dataclasses.dataclass
class Source:
    """Draws examples from `data`, which is only ever indexed, so it may read from disk."""

    data: Sequence[Any]
    degradation: Degrader | None
    crop: int | None
    boundary: str
    _estimates: dict[int, float] = dataclasses.field(default_factory=dict)

    def batch(self, size: int, seed: Sequence[int]) -> list[Example]:
        """Examples that depend on `seed` alone, so that a resumed run sees the same ones."""
        rng, count = np.random.default_rng(seed), len(self.data)
        whole_passes = list(range(count)) * (size // count)
        chosen = whole_passes + rng.choice(count, size % count, replace=False).tolist()
        return [self.example(index, [*seed, place]) for place, index in enumerate(chosen)]

    def example(self, index: int, seed: Sequence[int]) -> Example:
        """One item, cropped, degraded and padded."""
        item, boundary, rng = self.data[index], self.boundary, np.random.default_rng([*seed, 1])
        item, degradation = item if isinstance(item, Clean) else (item, self.degradation)
        if isinstance(item, Pair):
            pair = _checked(item, index)
            if pair.noise is None:
                if index not in self._estimates:
                    self._estimates[index] = estimate_noise(pair.observed, mask=pair.mask)
                pair = dataclasses.replace(pair, noise=self._estimates[index])
            if self.crop is not None and max(pair.observed.shape) > self.crop:
                window = _window(pair.observed.shape, self.crop, rng)
                parts = {name: getattr(pair, name) for name in ("observed", "clean", "mask")}
                cut = {name: part[window] for name, part in parts.items() if part is not None}
                pair, boundary = dataclasses.replace(pair, **cut), "open"  # a crop does not wrap around
        elif degradation is None:
            raise ValueError(
                f"item {index} is a {type(item).__name__}; pass Pair(observed, clean, kernel) items, "
                "or clean images with degradation=Degradation(kernel, noise=...)"
            )
        else:
            item = item if hasattr(item, "shape") else np.asarray(item)
            clean = item if self.crop is None else item[_window(item.shape, self.crop, rng)]
            clean = np.asarray(clean, np.float64)
            known = np.isfinite(clean)
            if not known.all():
                clean = np.where(known, clean, clean[known].mean() if known.any() else 0)
            pair = _checked(degradation(clean, rng), index)
            if not known.all():
                pair = dataclasses.replace(pair, mask=known if pair.mask is None else known & pair.mask)
        return _padded(pair, boundary, rng)


def _checked(pair: Pair, index: int) -> Pair:
    """The pair as arrays, with NaN folded into its mask."""
    observed = np.asarray(pair.observed, np.float32)
    clean = None if pair.clean is None else np.asarray(pair.clean, np.float32)
    mask = None if pair.mask is None else np.asarray(pair.mask, bool)
    kernel = np.ones((1,) * observed.ndim) if pair.kernel is None else np.asarray(pair.kernel)
    kernels.normalised(kernel)
    if any(part is not None and part.shape != observed.shape for part in (clean, mask)):
        raise ValueError(
            f"item {index}: the clean image or the mask lacks the observed shape, {observed.shape}"
        )
    if kernel.ndim != observed.ndim:
        raise ValueError(
            f"item {index}: the kernel has {kernel.ndim} axes and the image {observed.ndim}; "
            "give each colour channel as an item of its own"
        )
    finite = np.isfinite(observed)
    if not finite.all():
        mask = finite if mask is None else mask & finite
    return Pair(observed, clean, kernel, noise=pair.noise, mask=mask)


def _padded(pair: Pair, boundary: str, rng: np.random.Generator) -> Example:
    observed, mask = pair.observed, pair.mask
    noise = estimate_noise(observed, mask=mask) if pair.noise is None else pair.noise
    if boundary == "open":
        needed = np.add(observed.shape, pair.kernel.shape) + 4
        widths = [
            (0, 16 * next_fast_len(-(-m // 16), True) - n)
            for m, n in zip(needed, observed.shape, strict=True)
        ]
        mask = np.pad(np.ones(observed.shape, bool) if mask is None else mask, widths)
        observed = np.pad(observed, widths)
    kernel = kernels.embedded(pair.kernel, observed.shape)
    return Example(
        observed, pair.clean, kernel, mask, np.float32(max(noise, 0.05)), np.int32(rng.integers(2**31))
    )
