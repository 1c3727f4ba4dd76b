"""What `solve` does once its arguments are checked."""

import functools
import json
import warnings
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from nlrd_jax._numerics.arrays import cast_lazily
from nlrd_jax._numerics.compiling import quick_jit, tuned_jit
from nlrd_jax._numerics.pytrees import unchecked_copy
from nlrd_jax._numerics.shapes import Shape
from nlrd_jax.core import _fields, _loop, _maps
from nlrd_jax.core._problems import Measurement, bordered, by_channel, prepare
from nlrd_jax.core.model import Model
from nlrd_jax.core.solution import Record, Solution, Status
from nlrd_jax.core.state import Problem, State
from nlrd_jax.errors import StabilityWarning
from nlrd_jax.physics._borders import cropped

Recorder: TypeAlias = str | Callable[[State], Record]
Recorders: TypeAlias = Recorder | Sequence[Recorder] | None

_RECORDERS: dict[str, _loop.Observer] = {
    "residual": lambda problem, progress: jnp.linalg.norm(problem.residual(progress.state.u_hat).ravel()),
    "change": lambda problem, progress: progress.change,
}
# No restoration is this many times brighter than its input.
_BLOW_UP = 1e3


def check_recorders(record: Recorders) -> None:
    for item in jax.tree.leaves(record):
        if not callable(item) and item not in _RECORDERS:
            raise ValueError(f"cannot record {item!r}; choose 'residual', 'change' or a function of a state")


def check_schedule(model: Model, steps: int) -> None:
    """Warn of steps that a learned schedule does not cover, unless the model was trained to take them."""
    rows = max((np.shape(getattr(model, name))[0] for name in model.traits.per_step), default=steps)
    if steps > rows and not (model.provenance and json.loads(model.provenance).get("steps") == steps):
        warnings.warn(
            f"{steps} steps go beyond this model's schedule of {rows}, and repeating its last step can "
            "spoil the image; leave out steps, or fit the model with that many",
            StabilityWarning,
            stacklevel=3,
        )


def bare(model: Model) -> Model:
    """A copy without what does not change the computation, and so must not cause a compilation."""
    return unchecked_copy(model, provenance="", keeps_levels=False)


def run(
    model: Model,
    measurement: Measurement,
    *,
    steps: int | None = None,
    tol: ArrayLike | None = None,
    record: Recorders = None,
    checkpoint: bool = True,
    boundary: str = "periodic",
    is_brief: bool = False,
) -> Solution:
    """`solve` with no checks and no warnings. The caller reads the status.

    Work that `is_brief` takes less time than its compiling, so it is compiled with low optimisation.
    """
    if steps is None:
        steps, tol = model.steps, model.tol
    model = unchecked_copy(bare(model), steps=int(steps))
    model, measurement, tol = cast_lazily((model, measurement, tol), measurement.f.dtype)
    solve = _solve_briefly if is_brief else _solve

    def solved(one: Measurement) -> Solution:
        with _maps.naming_misfits(model, one.operator, one.f.shape):
            return solve(model, one, tol, record, bool(checkpoint), boundary)

    return for_each_channel(solved, measurement)


def for_each_channel(solve: Callable[[Measurement], Solution], measurement: Measurement) -> Solution:
    """The solutions of all channels as one, with the worst status. Records have the channels second."""
    measurements, axis = by_channel(measurement)
    if axis is None:
        return solve(measurement)
    each = jax.tree.map(lambda *parts: jnp.stack(parts), *map(solve, measurements))
    return Solution(
        u=jnp.moveaxis(each.u, 0, axis),
        v=jnp.moveaxis(each.v, 0, axis),
        steps=each.steps.max(),
        status=each.status.max(),
        tau=each.tau.max(),
        tau_limit=each.tau_limit.min(),
        record=jax.tree.map(lambda x: jnp.moveaxis(x, 0, 1), each.record),
        fields=jax.tree.map(lambda x: jnp.moveaxis(x, 0, axis), each.fields),
    )


def _within(state: State, shape: Shape) -> State:
    if state.u.shape == shape:
        return state
    u, v, fields = jax.tree.map(lambda x: cropped(x, shape), (state.u, state.v, state.fields))
    return state._replace(v=v, fields=fields).with_u(u)


def _observe(record: Recorders, shape: Shape, problem: Problem, progress: _loop.Progress) -> Record:
    def recorded(item: Recorder) -> Record:
        return item(_within(progress.state, shape)) if callable(item) else _RECORDERS[item](problem, progress)

    return jax.tree.map(recorded, record)


def _solved(
    model: Model,
    measurement: Measurement,
    tol: Array | None,
    record: Recorders,
    checkpoint: bool,
    boundary: str,
) -> Solution:
    shape, steps = measurement.image_shape, model.steps
    model, periodic = bordered(model, measurement, boundary)
    problem, start = prepare(model, periodic)
    progress = _loop.begun(start, tol is not None)
    if tol is not None and record is None:
        progress, records = _loop.until_converged(steps, checkpoint, model, problem, progress, tol), None
    else:
        observe = None if record is None else functools.partial(_observe, record, shape)
        progress, records = _loop.scan_steps(steps, checkpoint, observe, model, problem, progress, tol)
    state = _within(progress.state, shape)

    model, problem, start = lax.stop_gradient((model, problem, start))
    tau, limit = jnp.max(model.tau), _fields.time_step_limit(model, problem, start)
    # Only a restoration is bounded by its data.
    is_free = measurement.starts or model.extra_fields or _fields.has_source(model)
    ceiling = jnp.finfo(state.u.dtype).max if is_free else _BLOW_UP * (problem.peak + problem.noise)
    bounded = functools.reduce(
        jnp.logical_and, [jnp.abs(x) <= ceiling for x in jax.tree.leaves((state.u, state.v, state.fields))]
    ).all()
    converged = False if tol is None else progress.change <= tol
    ended = jnp.where(converged, int(Status.CONVERGED), int(Status.OUT_OF_STEPS))
    status = jnp.where(bounded & (tau <= limit * (1 + 1e-6)), ended, int(Status.UNSTABLE))
    return Solution(state.u, state.v, state.steps, status, tau, limit, records, state.fields)


_solve, _solve_briefly = (
    jit(_solved, ("record", "checkpoint", "boundary")) for jit in (tuned_jit, quick_jit)
)
