"""Choosing and matching the frames of `Shots` that are targets for each other."""

import math
import warnings
from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from nlrd_jax._capture.record import Capture
from nlrd_jax._estimate.matching import Match, aligned, match
from nlrd_jax._estimate.noise.estimator import noise_level
from nlrd_jax._numerics.shapes import Bands
from nlrd_jax.errors import DataWarning
from nlrd_jax.learning._links import Link, frame_of, is_auto, report, without_sentinels
from nlrd_jax.learning.shots import Shots
from nlrd_jax.physics._convolution import Blur
from nlrd_jax.restoration.api import estimate_capture

# Of a long series, this many pixels are used, in between 4 and 32 pairs of neighbours.
_SERIES_PIXELS, _NEIGHBOURS = 2**21, (4, 32)
_CUT, _COPY = "show different scenes", "are identical, or nearly, and would teach a model to keep the noise"


def _reversed(found: Match) -> Match:
    return found._replace(
        transform=found.transform.inverse(),
        gain=1 / found.gain,
        offset=-found.offset / found.gain,
        fills=found.fills[::-1],
    )


def _is_copy(first: Bands, second: Bands, found: Match) -> bool:
    """Whether two frames differ by much less than their noise, or else only by rounding."""
    difference = first - found.levelled(aligned(second, found.transform))
    return all(
        not np.isfinite(own).any() or np.nanstd(own) <= 0.4 * noise_level([band])
        for band, own in zip(first, difference, strict=True)
    )


def link_shots(shots: Shots, name: str) -> list[Link]:
    """Match neighbouring frames, each way round. Copies are passed over, and so are changes of scene.

    Raises:
        ValueError: If there are too few frames, their shapes differ, or no two show the same scene.
    """
    frames, kernel = cast(Sequence[ArrayLike], shots.frames), cast(Blur | Capture, shots.kernel)
    if not hasattr(frames, "__len__") or len(frames) < 2 or np.ndim(frames[0]) == 0:
        raise ValueError("has fewer than two frames; give two or more exposures, along the first axis")
    if is_auto(kernel):
        kernel = estimate_capture(frames[0], "auto", channel_axis=shots.channel_axis).kernel
    first = frame_of(shots, 0, kernel)
    count = min(int(np.clip(_SERIES_PIXELS / math.prod(first.shape), *_NEIGHBOURS)), len(frames) - 1)
    links: list[Link] = []
    passed: dict[str, list[str]] = {_CUT: [], _COPY: []}
    for number in np.linspace(0, len(frames) - 2, count).round().astype(int).tolist():
        (a, a_fills), (b, b_fills) = (
            without_sentinels(frame_of(shots, number + i, kernel).observed) for i in (0, 1)
        )
        if a.shape != b.shape:
            raise ValueError(f"has frames of the shapes {a.shape} and {b.shape}; crop them alike")
        found = match(a, b) if first.operator.is_local else Match.identity(len(a), a.ndim - 1)
        found = found._replace(fills=(a_fills + found.fills[0], b_fills + found.fills[1]))
        if (is_cut := found.misfit and not found.is_same_scene) or _is_copy(a, b, found):
            passed[_CUT if is_cut else _COPY].append(f"{number + 1} and {number + 2}")
            continue
        if not links:
            report(name, f"frame {number + 2}, against frame {number + 1},", found, first.shape)
        links += [
            Link(kernel, found, (number, number + 1)),
            Link(kernel, _reversed(found), (number + 1, number)),
        ]
    if passed[_CUT] and not links:
        raise ValueError("its frames show different scenes; give each scene its own set of shots")
    messages = [f"frames {', '.join(x)} {why}, so they are passed over" for why, x in passed.items() if x]
    if links and not any(link.match and link.match.is_same_scene for link in links):
        messages.append("its frames have no detail in common; check that they show one scene")
    for message in messages:
        warnings.warn(f"{name}: {message}", DataWarning, stacklevel=2)
    return links
