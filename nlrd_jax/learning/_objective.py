"""The mean loss of a batch, as a function of a model's free parameters."""

import functools
from collections.abc import Hashable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from nlrd_jax._apply.selection import PlaneModels, models_for
from nlrd_jax._apply.solving import solve_planes
from nlrd_jax._numerics.arrays import cast
from nlrd_jax._numerics.compiling import LESS_OPTIMISED, QUICK_TO_COMPILE, Options
from nlrd_jax._numerics.shapes import Number
from nlrd_jax.core._running import bare
from nlrd_jax.core.model import Model
from nlrd_jax.learning import _losses
from nlrd_jax.learning._batches import BatchMean
from nlrd_jax.learning._constraints import constrain
from nlrd_jax.learning._examples import Example
from nlrd_jax.learning._updates import Free, are_few

Tree = TypeVar("Tree")


@functools.lru_cache(32)
def _means(loss: str | _losses.Loss, mesh: Mesh, options: Options) -> tuple[BatchMean, BatchMean]:
    """The loss with its gradient, and alone. They are kept, so that another run compiles nothing."""

    def objective(free: Free, fixed: tuple[Model, PlaneModels], example: Example) -> jax.Array:
        start, models = fixed
        # A few parameters cannot drift where no loss sees it, and a poor start would only hold them back.
        anchor = None if are_few(free) else example.placed(models)
        models = example.placed(models.replacing(constrain(start, free)))
        return _losses.example_loss(loss, models, example, anchor)

    return (
        BatchMean(
            lambda shared, example: jax.value_and_grad(objective)(shared[0], shared[1:], example),
            mesh,
            options,
        ),
        BatchMean(lambda shared, example: objective(shared[0], shared[1:], example), mesh, QUICK_TO_COMPILE),
    )


class Objective:
    """What `fit` minimises. The parameters that are not free stay those of `start`.

    A run that `is_brief` is compiled in half the time, and each of its updates takes a tenth longer.
    """

    def __init__(self, start: Model, loss: str | _losses.Loss, mesh: Mesh, is_brief: bool = False) -> None:
        # A loss that cannot be hashed cannot be recognised again.
        make = _means if isinstance(loss, Hashable) else _means.__wrapped__
        options = QUICK_TO_COMPILE if is_brief else start.traits.compiler_options + LESS_OPTIMISED
        self._with_gradient, self._alone = make(loss, mesh, options)
        self.start, self._fixed = start, self.held(cast(bare(start), np.float32))
        self._known: dict[tuple[int, int], PlaneModels] = {}

    def held(self, arrays: Tree) -> Tree:
        """The arrays, where they are kept between updates."""
        return self._alone.held(arrays)  # type: ignore[no-any-return]

    def _models(self, batch: Sequence[Example]) -> PlaneModels:
        ndim, bands = key = batch[0].scored.ndim - 1, max(len(example.scored) for example in batch)
        if ndim not in self.start.dimensions:
            raise ValueError(
                f"a {type(self.start).__name__} model cannot learn from {ndim}-D data; give each item or the "
                "Degradation a channel_axis if one axis holds colour, or start from 'tuned'"
            )
        if key not in self._known:
            models = PlaneModels(*(x and bare(x) for x in models_for(self.start, ndim, bands)))  # type: ignore[arg-type]
            self._known[key] = self.held(cast(models, np.float32))
        return self._known[key]

    def value(self, free: Free, batch: Sequence[Example]) -> float:
        return float(self._alone((free, self._fixed, self._models(batch)), batch))

    def value_and_gradient(self, free: Free, batch: Sequence[Example]) -> tuple[Number, Free]:
        return self._with_gradient((free, self._fixed, self._models(batch)), batch)  # type: ignore[no-any-return]

    def diagnosis(self, free: Free, batch: Sequence[Example]) -> str:
        """The likely cause of an update that was skipped, and its remedy."""
        models = self._models(batch).replacing(constrain(self.start, free))
        solution = solve_planes(batch[0].placed(models), batch[0].observation)[0]
        if solution.tau > solution.tau_limit:
            return f"The model is {solution.message}"
        return (
            "The loss or its gradient was not finite, or the gradient exploded; check the data and the loss, "
            "lower the learning rate, or use scheme='stabilised' or "
            f"tau at most {1 / (2 * solution.u.ndim):.3g}"
        )
