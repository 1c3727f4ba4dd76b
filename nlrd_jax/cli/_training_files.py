"""A user's files as a lazy training set, in their own units and with all their bands."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from nlrd_jax._capture.record import Capture
from nlrd_jax._numerics.pytrees import unchecked_copy
from nlrd_jax.cli import batch, blurs
from nlrd_jax.cli._shot_files import shots_in
from nlrd_jax.core.model import Model
from nlrd_jax.degradation import Degradation, Pair, default_noise
from nlrd_jax.errors import FileError
from nlrd_jax.io._archive import Header
from nlrd_jax.io.folder import ImageFolder
from nlrd_jax.learning._data import Clean, Dataset
from nlrd_jax.learning._examples import Source
from nlrd_jax.learning._fingerprints import of_data
from nlrd_jax.learning._gains import gains
from nlrd_jax.learning.fitting import VALIDATION_STREAM
from nlrd_jax.learning.shots import Shots
from nlrd_jax.physics._convolution import Blur, as_operator
from nlrd_jax.physics._noise import Noise
from nlrd_jax.physics._operator import Operator

_SCORED = 8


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
    kernel: Blur | Capture | str
    noise: float | Noise | None
    boundary: str
    linear: bool
    masks_gaps: bool = False

    def __len__(self) -> int:
        return len(self.observed or self.clean or ())

    def __getitem__(self, index: int) -> Pair | Clean:  # type: ignore[override]
        leading = self.observed or self.clean
        assert leading is not None
        image, full_scale = leading.bands(index)
        kernel, name = self.kernel, str(leading.paths[index])
        if self.observed is None:
            assert not isinstance(kernel, str)
            noise = default_noise(image, full_scale) if self.noise is None else self.noise
            kind = _InWholeNumbers if full_scale > 1 and not self.linear else Degradation
            return Clean(image, kind(kernel, noise=noise, channel_axis=0, boundary=self.boundary))
        truth = None
        if self.clean is not None:
            truth, name = self.clean.bands(index)[0], f"{name} and {self.clean.paths[index]}"
            if isinstance(kernel, Operator) and kernel.scale > 1:
                kernel = _aligned(kernel, image, truth)
            elif truth.shape != image.shape and not isinstance(kernel, Capture):
                raise FileError(f"{name}: have the shapes {image.shape} and {truth.shape}; crop them alike")
        # Checkpoints of earlier releases know the truth's gaps by this mask.
        has_gaps = truth is not None and truth.shape == image.shape and np.isnan(truth).any()
        mask = np.isfinite(truth) if has_gaps and self.masks_gaps else None  # type: ignore[arg-type]
        return Pair(image, truth, kernel, noise=self.noise, mask=mask, channel_axis=0, name=name)


class Reading(NamedTuple):
    """How the command's files are to be read.

    Attributes:
        is_earlier: Whether the run was begun by a release whose data had another checksum.
    """

    kernel: Blur | Capture | str
    noise: float | Noise | None
    boundary: str
    channel_axis: int | None
    linear: bool
    is_shots: bool
    is_unsupervised: bool
    is_earlier: bool

    def dataset(
        self, inputs: list[Path], observed: list[Path] | None, training: Dataset | None = None
    ) -> Dataset:
        """The items in these files. None may share an observation with another, or with `training`."""
        ndim = blurs.axes_of(self.kernel) or 2
        if self.is_shots:
            scenes = shots_in(inputs, ndim, self.channel_axis, self.linear)
            return Dataset([Shots(x, self.kernel, 0, noise=self.noise, name=name) for name, x in scenes])
        folder = functools.partial(ImageFolder, ndim=ndim, channel_axis=self.channel_axis, linear=self.linear)
        given, observations = folder(inputs), None
        if observed:
            partners = batch.observations(inputs, observed)
            if errors := [x for x in partners.values() if isinstance(x, FileError)]:
                raise errors[0]
            observations = folder([cast(Path, partners[path]) for path in given.paths])
            if len(set(observations.paths)) < len(set(given.paths)):
                raise ValueError(
                    "several clean images share one degraded file; give --observed a folder with one for each"
                )
            if training and (files := cast(TrainingFiles, training.items)).clean and files.observed:
                taken = dict(zip(files.observed.paths, files.clean.paths, strict=True))
                for clean, own in zip(given.paths, observations.paths, strict=True):
                    if taken.get(own, clean) != clean:
                        raise FileError(
                            f"{clean}: would be paired with {own}, which belongs to {taken[own]}; give the "
                            "validation set its own folder with --validation-observed"
                        )
        truth, observations = (None, given) if self.is_unsupervised else (given, observations)
        files = TrainingFiles(
            truth, observations, self.kernel, self.noise, self.boundary, self.linear, self.is_earlier
        )
        return Dataset(files, None, self.boundary)


def differs_in_kernel(data: Dataset, model: Model, recipe: Header) -> bool:
    """Whether a saved run had another kernel."""
    return "kernel" in recipe and recipe["kernel"] != of_data(Source(data, None, model))["kernel"]


def held_out_gains(
    model: Model, others: Sequence[Model], data: Dataset, recipe: Header, is_validation: bool
) -> tuple[list[float], str]:
    """The model's gain over each of the others in decibels, and in words what that was measured on."""
    seed = [recipe["seed"], VALIDATION_STREAM]
    source = Source(data, recipe["crop"] if recipe["hold_out"] else None, model, hold_out=recipe["hold_out"])
    draws = list(source.held_out(seed) if source.hold_out else itertools.islice(source.whole(seed), _SCORED))
    count = len({draw.index for draw in draws})
    place = "held-out parts of " if source.hold_out else ""
    place += f"{count} {'validation' if is_validation else 'training'} scene{'s' * (count > 1)}"
    if draws[0].link.frames or draws[0].sides.target is None:
        place += ", estimated without ground truth"
    return gains(model, others, source, draws), place
