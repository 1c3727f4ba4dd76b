"""Running the models on each plane of an observation."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from nlrd_jax._apply.halving import can_halve, doubled, halved
from nlrd_jax._apply.observation import Observation
from nlrd_jax._apply.selection import PlaneModels
from nlrd_jax._numerics.compiling import is_outermost
from nlrd_jax._numerics.memory import release_freed
from nlrd_jax._numerics.shapes import AnyArray
from nlrd_jax._numerics.threads import in_order
from nlrd_jax.core._running import run
from nlrd_jax.core.solution import Solution, Status
from nlrd_jax.errors import DivergenceError

# Up to this many pixels times steps, careful compiling takes longer than it saves in one solve.
_BRIEF_WORK = 8_000_000
# Planes of more pixels take turns, to bound memory.
_PAIRED_PLANES = 1_500_000


def stable(solution: Solution) -> Solution:
    if int(solution.status) == Status.UNSTABLE:
        raise DivergenceError(f"the solve is {solution.message}")
    return solution


def solve_planes(
    models: PlaneModels, observation: Observation, steps: Sequence[int] = (), is_once: bool = False
) -> list[Solution]:
    """A solution for each plane. Pure.

    Args:
        steps: Each plane's count, in place of a stopping rule.
        is_once: Whether this may well be the only solve on this grid.
    """
    planes, is_eager = observation.planes, is_outermost()
    models = models.for_narrow_blur() if observation.is_narrow else models

    def solved(index: int, guide: AnyArray | None) -> Solution:
        model, count, plane = models.luminance, steps[index] if steps else None, planes[index]
        if guide is None:
            plane = plane._replace(guide=None)
        else:
            model, count, plane = models.chroma or model, None, plane._replace(guide=plane.guide * guide)  # type: ignore[operator]
        plane = plane if model.traits.is_differential else plane._replace(spacing=None)
        if is_halved := guide is not None and observation.is_subsampled and can_halve(plane):
            plane, guide = halved(plane), plane.guide  # type: ignore[assignment]
        is_brief = is_once and plane.f.size * model.steps < _BRIEF_WORK
        found = run(model, plane, steps=count, is_brief=is_brief, boundary=observation.boundary)
        if guide is None or not is_halved:
            return found
        u = doubled(np.asarray(found.u) if is_eager else found.u, guide)
        return dataclasses.replace(found, u=u)  # type: ignore[arg-type]

    def each(indices: range, guide: AnyArray | None = None) -> list[Solution]:
        if not is_eager:
            return [solved(index, guide) for index in indices]
        is_large = planes[0].f.size > _PAIRED_PLANES

        def finished(index: int) -> Solution:
            if is_large:
                release_freed()
            return jax.block_until_ready(solved(index, guide))  # type: ignore[no-any-return]

        return list(in_order(finished, indices, 1 if is_large else 2))

    alone = len(planes if models.chroma is None else observation.leading)
    solutions = each(range(alone))
    luminance = np.asarray(solutions[0].u) if is_eager else solutions[0].u
    return solutions + each(range(alone, len(planes)), luminance)
