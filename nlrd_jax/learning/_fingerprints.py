"""Checksums by which a checkpoint recognises its run."""

import zlib
from collections.abc import Iterable

import jax
import numpy as np
from jax.typing import ArrayLike

from nlrd_jax._capture.record import Capture
from nlrd_jax.core.model import Model
from nlrd_jax.degradation import Degradation, Pair, with_unit_sum
from nlrd_jax.learning._examples import Source
from nlrd_jax.learning._links import Link
from nlrd_jax.learning.shots import Shots
from nlrd_jax.physics._convolution import Blur, as_operator
from nlrd_jax.physics._noise import NoiseLike, as_noise

# A user's function is known by what it does to a few items.
_DRAWS = 8


def _checksum(arrays: Iterable[object], start: int = 0) -> int:
    for array in arrays:
        start = zlib.crc32(str(np.asarray(array).shape).encode(), start)
        start = start if array is None else zlib.crc32(np.asarray(array, np.float32).tobytes(), start)
    return start


def _noise(noise: NoiseLike | None) -> list[ArrayLike]:
    return (
        []
        if noise is None
        else [
            np.hstack(list(map(np.ravel, jax.tree.leaves(as_noise(x)))))
            for x in np.array(noise, object).ravel()
        ]
    )


def _kernels(kernel: Blur | Capture) -> list[ArrayLike]:
    if kernel is None:
        return []
    operator = as_operator(kernel, 0)
    # Checkpoints of format 2 know an operator by its real arrays alone.
    leaves = [leaf for leaf in jax.tree.leaves(operator) if not np.iscomplexobj(leaf)]
    return leaves if operator.is_convolution else [*leaves, operator.scale]


def of_data(source: Source) -> dict[str, int]:
    """The images, the kernels and the noise. Every item is read once."""
    sums = {"data": 0, "kernel": 0, "noise": 0}
    for index in source.data.at_hand:
        item = source.data[index]
        described: Pair | Shots | Degradation | None = None
        images: list[object]
        if isinstance(item, Pair):
            images, described = [item.observed, item.clean, item.mask], item
        elif isinstance(item, Shots):
            images, described = [link.sides(item).observed for link in source.data.links(index)], item
        elif isinstance(item.degradation, Degradation):
            images, described = [item.image], item.degradation
        else:
            images = [item.image]
        kernel: list[object] = []
        noise: list[object] = []
        if described is not None:
            is_measured = isinstance(described.kernel, str)
            kernel = [0] if is_measured else [*_kernels(with_unit_sum(described.kernel))] or [None]  # type: ignore[arg-type]
            noise = [*_noise(described.noise)]
        for name, arrays in zip(sums, (images, kernel, noise), strict=True):
            sums[name] = _checksum(arrays, sums[name])
    if source.data.degradation is not None and not isinstance(source.data.degradation, Degradation):
        for draw in range(_DRAWS):
            index = draw % len(source.data)
            links = source.data.links(index) or [Link(None)]
            pair = source.drawn(index, links[0], np.random.default_rng(draw))
            # Half precision hides the rounding in which machines differ.
            for name, drawn in (
                ("kernel", _kernels(pair.link.kernel)),
                ("noise", _noise(pair.noise)),
            ):
                sums[name] = _checksum((np.cbrt(x).astype(np.float16) for x in drawn), sums[name])
    return sums


def of_weights(model: Model) -> int:
    return zlib.crc32(b"".join(np.asarray(x, np.float32).tobytes() for x in jax.tree.leaves(model)))


def of_model(model: Model) -> dict[str, str]:
    """The settings that change how it solves."""
    names = sorted(set(model.settings) - {"provenance", "steps"})
    return {f"model {name}": repr(np.asarray(getattr(model, name), object).tolist()) for name in names}
