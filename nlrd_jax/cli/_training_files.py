"""A user's files as a lazy training set, in their own units and with all their bands."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from nlrd_jax._numerics.arrays import repeated
from nlrd_jax._numerics.pytrees import unchecked_copy
from nlrd_jax.core.model import Model
from nlrd_jax.degradation import Degradation, Pair, default_noise
from nlrd_jax.errors import FileError
from nlrd_jax.io._archive import Header
from nlrd_jax.io.folder import ImageFolder
from nlrd_jax.learning._examples import Clean, Source
from nlrd_jax.learning._fingerprints import of_data
from nlrd_jax.physics._borders import cropped
from nlrd_jax.physics._convolution import Blur, as_operator
from nlrd_jax.physics._noise import Noise
from nlrd_jax.restoration.api import restore

_SCORED_IMAGES, _SCORED_SIDE = 8, 512


class _InWholeNumbers(Degradation):
    """As an integer file would hold the result. That is how `restore` will know it for light."""

    def __call__(self, clean: np.ndarray, rng: np.random.Generator) -> Pair:
        pair = super().__call__(clean, rng)
        return dataclasses.replace(pair, observed=np.rint(pair.observed))


def _aligned(camera: Blur, small: np.ndarray, large: np.ndarray) -> Blur:
    """Whichever way of shrinking made this pair: about the edges, or about the first pixel's centre."""
    ways = [unchecked_copy(as_operator(camera, 0), holds_edges=x) for x in (False, True)]
    made = [way.simulate(np.nan_to_num(large.mean(0)), "open") for way in ways]
    if made[0].shape != small.shape[1:]:
        return camera
    return ways[int(np.argmin([np.nanstd(x - small.mean(0)) for x in made]))]


@dataclasses.dataclass
class TrainingFiles(Sequence[Pair | Clean]):
    """Clean files, degraded files, or both in matching order."""

    clean: ImageFolder | None
    observed: ImageFolder | None
    kernel: Blur
    noise: float | Noise | None
    boundary: str
    linear: bool

    def __len__(self) -> int:
        return len(self.observed or self.clean or ())

    def __getitem__(self, index: int) -> Pair | Clean:  # type: ignore[override]
        leading = self.observed or self.clean
        assert leading is not None
        image, full_scale = leading.bands(index)
        if self.observed is None:
            noise = default_noise(image, full_scale) if self.noise is None else self.noise
            kind = _InWholeNumbers if full_scale > 1 and not self.linear else Degradation
            return Clean(image, kind(self.kernel, noise=noise, channel_axis=0, boundary=self.boundary))
        truth = None if self.clean is None else self.clean.bands(index)[0]
        if truth is not None and as_operator(self.kernel, 0).scale > 1:
            return Pair(image, truth, _aligned(self.kernel, image, truth), noise=self.noise, channel_axis=0)
        if truth is not None and truth.shape != image.shape:
            raise FileError(
                f"{leading.paths[index]}: has shape {image.shape} but its ground truth {truth.shape}; "
                "crop them alike"
            )
        mask = None if truth is None or np.isfinite(truth).all() else np.isfinite(truth)
        return Pair(image, truth, self.kernel, noise=self.noise, mask=mask, channel_axis=0)

    def differs_in_kernel(self, model: Model, recipe: Header) -> bool:
        """Whether a saved run had another kernel."""
        return (
            "kernel" in recipe
            and recipe["kernel"] != of_data(Source(model, self, None, None, "open"))["kernel"]
        )

    def gain(self, before: Model, after: Model) -> tuple[float, int]:
        """How many decibels better `restore` does with one model than another, and on how many images."""
        source, gains = Source(after, self, None, _SCORED_SIDE, "open"), []
        for index in range(min(len(self), _SCORED_IMAGES)):
            pair = source.drawn(index, np.random.default_rng(index))
            truth, mask = np.asarray(pair.clean), None if pair.mask is None else np.asarray(pair.mask)
            scored = np.isfinite(pair.observed) & (True if mask is None else mask)
            scored = cropped(
                repeated(scored, as_operator(self.kernel, 0).scale, scored.ndim - 1), truth.shape
            )
            results = (
                restore(pair.observed, pair.kernel, model=model, noise=pair.noise, mask=mask, channel_axis=0)
                for model in (before, after)
            )
            old, new = (np.mean((cropped(result, truth.shape) - truth)[scored] ** 2) for result in results)
            gains.append(10 * np.log10((old + 1e-300) / (new + 1e-300)))
        return float(np.mean(gains)), len(gains)
