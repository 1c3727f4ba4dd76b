"""Running a model on each plane of an observation."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from nlrd_jax._numerics.compiling import is_outermost
from nlrd_jax._numerics.shapes import Field
from nlrd_jax._observation.builder import Observation
from nlrd_jax._support.memory import release_freed
from nlrd_jax._support.threads import in_order
from nlrd_jax.core.model import Model
from nlrd_jax.core.solution import Solution
from nlrd_jax.core.solver import run
from nlrd_jax.model_files import load
from nlrd_jax.models.steered import Steered, SteeredColour
from nlrd_jax.physics._imaging import Imaging

# Up to this many pixels times steps, a gradient keeps every step's values rather than recompute them.
_SMALL_WORK = 100_000
# Planes of more pixels take turns, to bound memory.
_PAIRED_PLANES = 1_500_000


class Crew(NamedTuple):
    """The model for planes that stand alone, and the one, if any, for planes that follow the first."""

    lead: Model
    follower: Model | None = None

    def replacing(self, model: Model) -> "Crew":
        """The crew with `model` in the place of its kind."""
        return self._replace(**{"follower" if isinstance(model, SteeredColour) else "lead": model})

    def for_narrow_blur(self) -> "Crew":
        """With half the iterations on unobserved pixels, since a narrow blur ties few of them together."""

        def lighter(model: Any) -> Any:
            if not isinstance(model, Steered):
                return model
            return model.replace(fills=math.ceil(model.fills / 2), refills=math.ceil(model.refills / 2))

        return Crew(*map(lighter, self))


def crew_of(model: Model, ndim: int, bands: int, sparse: bool = False) -> Crew:
    """The models that restore data of this kind when `model` is asked for."""
    if isinstance(model, SteeredColour):
        return Crew(crew_of(load("fast"), ndim, 1).lead, model)
    if isinstance(model, Steered):
        return (
            Crew(model, load("colour") if bands > 1 else None)
            if ndim == 2
            else Crew(load("light" if sparse else "tuned"))
        )
    if ndim not in model.dimensions:
        raise ValueError(
            f"a {type(model).__name__} model cannot restore {ndim}-D data; pass channel_axis if one axis "
            "holds colour or bands, or use the default model or 'tuned' for volumes and signals"
        )
    return Crew(model)


def solve_planes(crew: Crew, observation: Observation, steps: Sequence[int] | None = None) -> list[Solution]:
    """A solution for each plane. Pure."""
    planes = observation.leading + observation.steered

    def solved(index: int, first: Field | None = None) -> Solution:
        model, count, given = crew.lead, steps and steps[index], planes[index]
        if first is None:
            given = given._replace(guide=None)
        else:
            model, count, given = crew.follower or model, None, given._replace(guide=given.guide * first)
        is_large = isinstance(given.kernel, Imaging) or given.f.size * model.steps > _SMALL_WORK
        return run(model, given, count or None, checkpoint=is_large)

    is_eager = is_outermost((crew, observation))

    def each(indices: range, first: Field | None = None) -> list[Solution]:
        if not is_eager:
            return [solved(index, first) for index in indices]
        is_large = planes[0].f.size > _PAIRED_PLANES

        def finished(index: int) -> Solution:
            if is_large:
                release_freed()
            return jax.block_until_ready(solved(index, first))  # type: ignore[no-any-return]

        return list(in_order(finished, indices, 1 if is_large else 2))

    alone = len(planes if crew.follower is None else observation.leading)
    solutions = each(range(alone))
    first = np.asarray(solutions[0].u) if is_eager else solutions[0].u
    return solutions + each(range(alone, len(planes)), first)  # type: ignore[arg-type]
