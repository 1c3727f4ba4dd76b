"""The best streak, disk and Gaussian. The first two leave nulls in the spectrum, which fix them exactly."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from nlrd_jax import kernels
from nlrd_jax._estimate.blind import scales
from nlrd_jax._estimate.noise import fine_spectrum
from nlrd_jax._estimate.noise.fine_spectrum import Power
from nlrd_jax._numerics.shapes import Plane, Psf

# Any less is within the softness of a sharp photograph.
_LEAST_SIGMA, _LEAST_RADIUS, _LEAST_LENGTH = 0.65, 1.3, 3.0
# A blur this wide has nulls too close for the spectrum to resolve, unless the picture is halved.
_RESOLVED = 22
# A real scene's own softness gets into the path that is found. This power of it takes some out again.
_CRISPER = 1.08
# What a free form gains in validation score by fitting the scene, in all and for each weight that it has.
_FREE, _EACH_WEIGHT = 1.0, 0.0075
GREATEST_PENALTY = 2.0


class Candidate(NamedTuple):
    """A kernel, in words too. `penalty` offsets the advantage of a shape that was free to fit."""

    kernel: Psf
    description: str
    penalty: float = 0.0


def _likeliest(
    power: Power, make: Callable[..., Psf], choices: Iterable[tuple[float, ...]]
) -> tuple[float, ...]:
    choices = list(choices)
    return choices[np.argmin(fine_spectrum.misfits(power, [make(*choice) for choice in choices]))]


def _streak(power: Power, seeds: Sequence[tuple[float, float]]) -> tuple[float, ...]:
    for move in (1.0, 0.5, 0.25):
        nearby = itertools.product(seeds, (-move, 0, move), (-move, 0, move))
        choices = ((max(n + a, _LEAST_LENGTH), angle + 50 * b / max(n, 5)) for (n, angle), a, b in nearby)
        seeds = [_likeliest(power, kernels.motion, choices)]  # type: ignore[list-item]
    return seeds[0]


def _disk(power: Power, least: float) -> float:
    (radius,) = _likeliest(power, kernels.disk, zip(np.geomspace(least, 11, round(16 * np.log(11 / least)))))
    return _likeliest(power, kernels.disk, zip(radius * np.linspace(0.96, 1.04, 7)))[0]


def _nearest_gaussian(kernel: Psf) -> float:
    def distance(sigma: float) -> float:
        gaussian = kernels.gaussian(sigma)
        return np.sum(gaussian**2) - 2 * scales.overlap(kernel, gaussian)

    return min(np.geomspace(0.5, 8, 50), key=distance)


def fitted(areas: Sequence[Plane], free: Psf) -> list[Candidate]:
    """The members of each family that suit the spectrum, or that resemble the free-form kernel."""
    length, angle = scales.length(free), scales.spread(free)[2]
    sigmas, radii, streaks = {_nearest_gaussian(free)}, [], []
    for zoom in (1, 2):
        power = fine_spectrum.periodogram([scales.shrunk(area, 1 / zoom) for area in areas])
        if power is None:
            break
        echo = fine_spectrum.echo(power)
        if zoom == 1 or max(length, zoom * echo[0]) > _RESOLVED:
            n, turn = _streak(power, [echo, (length / zoom, angle)])
            streaks.append((zoom * n, turn % 180))
        if zoom == 1 or length > _RESOLVED / 2:
            radii.append(zoom * _disk(power, _LEAST_RADIUS if zoom == 1 else 3.5))
        if zoom == 1:
            (sigma,) = _likeliest(power, kernels.gaussian, zip(np.geomspace(0.5, 5, 24)))
            # Each of the two errs in its own way, and the spectrum counts the scene's own softness too.
            (other,) = sigmas
            sigmas = {0.98 * (sigma * other) ** 0.5} if 0.7 < sigma / other < 1.4 else {0.95 * sigma, other}
    return [
        *(
            Candidate(kernels.motion(n, a), f"a streak of {n:.0f} pixels at {round(a) % 180}°")
            for n, a in streaks
        ),
        *(Candidate(kernels.disk(r), f"defocus of radius {r:.1f} pixels") for r in radii),
        *(
            Candidate(kernels.gaussian(s), f"a Gaussian blur of {s:.1f} pixels")
            for s in sigmas
            if s > _LEAST_SIGMA
        ),
    ]


def free_candidate(kernel: Psf) -> Candidate:
    """A free-form kernel, sharpened a little, centred and described."""
    kernel = scales.centred(kernel.clip(0) ** _CRISPER)
    across, along, angle = scales.spread(kernel)
    length = round(max(scales.length(kernel), 1))
    penalty = min(_FREE + _EACH_WEIGHT * np.count_nonzero(kernel), GREATEST_PENALTY)
    if across > 0.75 * along:
        return Candidate(kernel, f"an uneven blur about {length} pixels wide", penalty)
    return Candidate(kernel, f"shake of about {length} pixels, mostly at {round(angle) % 180}°", penalty)
