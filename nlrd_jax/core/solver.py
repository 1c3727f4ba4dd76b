"""`solve`: run a model to its end."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from nlrd_jax.core import loop
from nlrd_jax.core.compiling import tuned_jit
from nlrd_jax.core.model import Model, check_count, is_concrete
from nlrd_jax.core.solution import Solution, Status
from nlrd_jax.core.state import Problem, State
from nlrd_jax.core.stepping import cast, checked, prepare
from nlrd_jax.errors import StabilityWarning

Recorder = str | Callable[[State], Any]

_RECORDERS: dict[str, loop.Observer] = {
    "residual": lambda problem, progress: jnp.linalg.norm(problem.residual(progress.state.u_hat).ravel()),
    "change": lambda problem, progress: progress.change,
}
# No restoration is this many times brighter than its input.
_BLOW_UP = 1e3


def solve(
    model: Model,
    f: ArrayLike,
    kernel: ArrayLike | None,
    *,
    steps: int | None = None,
    tol: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    clipped: ArrayLike | None = None,
    noise: ArrayLike = 3.0,
    peak: ArrayLike | None = None,
    record: Recorder | tuple[Recorder, ...] | None = None,
    checkpoint: bool = True,
) -> Solution:
    """Restore one periodic image. Pure, and open to `jit`, `vmap`, `grad` and `jvp`.

    Args:
        model: The equation and its parameters.
        f: The observed image. `kernel`, `mask`, `clipped`, `noise` and `peak` are as for `init`.
        steps: The most steps to take. The default is the model's own `steps` and `tol`.
        tol: Stop once `‖Δu‖ / ‖u‖` is at most this. Gradients hold the stopping step fixed.
        record: What to keep after each step: "residual" (`‖K u - f‖`), "change" (`‖Δu‖ / ‖u‖`),
            a function of the `State`, or a tuple of these.
        checkpoint: Recompute steps in the backward pass instead of storing their intermediate
            values. Gradients are the same either way.

    Warns:
        StabilityWarning: If the status is `UNSTABLE`. Under a transformation, check `status` instead.

    Example:
        >>> import nlrd_jax as nlrd
        >>> kernel = nlrd.kernels.disk(2)
        >>> clean = 100 + 100 * np.tri(32)
        >>> f = nlrd.degrade(clean, kernel, noise=3.0, seed=0)
        >>> solution = nlrd.solve(nlrd.NLRD(), f, kernel, steps=500, tol=0.005)
        >>> bool(solution.status == nlrd.Status.CONVERGED)
        True
        >>> error = lambda model: jnp.mean((nlrd.solve(model, f, kernel, steps=10).u - clean) ** 2)
        >>> jax.grad(error)(nlrd.NLRD()).lam.shape
        ()
    """
    arrays = checked(model, f, kernel, mask, clipped, noise, peak)
    if steps is None:
        steps, tol = model.steps, model.tol if tol is None else tol
    check_count("steps", steps, 0)
    if tol is not None and is_concrete(tol) and not np.all(np.asarray(tol) >= 0):
        raise ValueError(f"tol is {tol}; give a relative change of 0 or more, such as 0.005")
    record = tuple(record) if isinstance(record, list) else record
    for item in jax.tree.leaves(record):
        if not callable(item) and item not in _RECORDERS:
            raise ValueError(f"cannot record {item!r}; choose 'residual', 'change' or a function of a state")
    model, tol = cast((model, tol), arrays[0].dtype)
    # These do not change the computation, so they must not cause a compilation. `cast` made a copy.
    vars(model).update(provenance="", steps=0, tol=None)
    solution = _solve(model, arrays, tol, int(steps), record, bool(checkpoint))
    if is_concrete(solution.status) and int(solution.status) == Status.UNSTABLE:
        warnings.warn(solution.message, StabilityWarning, stacklevel=2)
    return solution


def _observe(record: Any, problem: Problem, progress: loop.Progress) -> Any:
    return jax.tree.map(
        lambda item: item(progress.state) if callable(item) else _RECORDERS[item](problem, progress), record
    )


@functools.partial(tuned_jit, static_argnames=("steps", "record", "checkpoint"))
def _solve(
    model: Model, arrays: tuple[Any, ...], tol: Array | None, steps: int, record: Any, checkpoint: bool
) -> Solution:
    problem, start = prepare(model, *arrays)
    progress = loop.Progress(start, jnp.asarray(jnp.inf, start.u.dtype))
    if tol is not None and record is None:
        progress, records = loop.until_converged(steps, checkpoint, model, problem, progress, tol), None
    else:
        observe = None if record is None else functools.partial(_observe, record)
        progress, records = loop.scan_steps(steps, checkpoint, observe, model, problem, progress, tol)
    state = progress.state

    model, problem, start = lax.stop_gradient((model, problem, start))
    tau, limit = jnp.max(model.tau), model.time_step_limit(problem, start)
    ceiling = _BLOW_UP * (problem.peak + problem.noise)
    bounded = jnp.all((jnp.abs(state.u) <= ceiling) & (jnp.abs(state.v) <= ceiling))
    converged = False if tol is None else progress.change <= tol
    ended = jnp.where(converged, int(Status.CONVERGED), int(Status.OUT_OF_STEPS))
    status = jnp.where(bounded & (tau <= limit * (1 + 1e-6)), ended, int(Status.UNSTABLE))
    return Solution(state.u, state.v, state.steps, status, tau, limit, records)
