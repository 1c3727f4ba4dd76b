"""A user's files as a lazy training set, on the scale that `restore` will give the model."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nlrd_jax.degradation import Degradation, Pair, default_noise
from nlrd_jax.errors import FileError
from nlrd_jax.io.folder import ImageFolder, stretch
from nlrd_jax.learning.examples import Clean


@dataclasses.dataclass
class TrainingFiles(Sequence[Any]):
    """Clean files, degraded files, or both in matching order. `noise` is in the files' units."""

    clean: ImageFolder | None
    observed: ImageFolder | None
    kernel: np.ndarray | None
    noise: float | None

    def __len__(self) -> int:
        return len(self.observed or self.clean or ())

    def __getitem__(self, index: Any) -> Any:
        leading = self.observed or self.clean
        assert leading is not None
        gray = leading.gray(index)
        low, scale = stretch(gray.values)
        image = (gray.values - low) * scale
        # Averaging the bands lowers their noise.
        gain = scale / math.sqrt(gray.bands)
        if self.observed is None:
            noise = default_noise(gray.values, gray.full_scale) if self.noise is None else self.noise
            return Clean(image, Degradation(self.kernel, noise=noise * gain))
        truth = None if self.clean is None else (self.clean.gray(index).values - low) * scale
        if truth is not None and truth.shape != image.shape:
            raise FileError(
                f"{leading.paths[index]}: has shape {image.shape} but its clean twin {truth.shape}; "
                "crop them alike"
            )
        mask = None if truth is None or np.isfinite(truth).all() else np.isfinite(truth)
        return Pair(
            image, truth, self.kernel, noise=None if self.noise is None else self.noise * gain, mask=mask
        )
