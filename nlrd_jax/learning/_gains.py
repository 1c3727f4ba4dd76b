"""How much better one model does than another, on data that it was not trained on."""

import collections
import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from nlrd_jax._apply.selection import groups_for, selected, stand_in, units_for
from nlrd_jax._numerics.devices import mesh_of
from nlrd_jax.core.model import Model
from nlrd_jax.learning._draws import Draw
from nlrd_jax.learning._examples import Source, loss_scale
from nlrd_jax.learning._losses import noise_of_target
from nlrd_jax.learning._objective import Objective
from nlrd_jax.model_files import resolve

# An error under this share of the noise in the shots cannot be measured from them.
_RESOLVED = 0.01


def _log_errors(model: Model, source: Source, draws: Sequence[Draw]) -> list[float]:
    """The logarithm of each item's squared error, in its own units."""
    totals: dict[int, np.ndarray] = collections.defaultdict(lambda: np.zeros(2))
    units: dict[int, float] = {}
    mesh = mesh_of(jax.local_devices()[:1])
    for draw in draws:
        capture, rng = source.measure(draw).capture, np.random.default_rng(draw.index)
        used, ndim = selected(model, capture), len(capture.operator.extent)
        used = (
            used
            if ndim in used.dimensions
            else resolve(stand_in(used, ndim, capture.characters[0].sparse) or used)
        )
        objective = Objective(used, "sure" if draw.sides.target is None else "mse", mesh, is_brief=True)
        examples = dataclasses.replace(source, model=used).observed(draw, rng, source.hold_out > 0)
        for example, (_, own) in zip(examples, groups_for(used, capture), strict=True):
            # Relative to the item's first crop, so that no square overflows.
            scale = loss_scale(units_for(used, own), example.shift is not None)
            share = example.scored.sum() * (units.setdefault(draw.index, scale) / scale) ** 2
            floor = 0.0 if example.shift is None else float(noise_of_target(example))
            totals[draw.index] += share * np.array([objective.value({}, [example]), floor])
    return [
        np.log(max(error - floor, _RESOLVED * floor, 1e-30)) - 2 * np.log(units[index])
        for index, (error, floor) in totals.items()
    ]


def gains(model: Model, others: Sequence[Model], source: Source, draws: Sequence[Draw]) -> list[float]:
    """The model's lead over each of the others in decibels, as a mean over the items.

    For shots, the noise of the target is taken out of the errors first.
    """
    own, *rest = (_log_errors(x, source, draws) for x in (model, *others))
    return [float(10 / np.log(10) * np.mean(np.subtract(errors, own))) for errors in rest]
