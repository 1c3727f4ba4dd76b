"""`solve`: run a model to its end."""

import functools
import json
import operator
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from nlrd_jax._numerics.arrays import cast_lazily
from nlrd_jax._numerics.compiling import is_concrete, tuned_jit
from nlrd_jax._numerics.shapes import Shape
from nlrd_jax.core import _loop
from nlrd_jax.core.model import Model, check_count
from nlrd_jax.core.solution import Solution, Status
from nlrd_jax.core.state import Problem, State
from nlrd_jax.core.stepping import Given, by_channel, checked, prepare
from nlrd_jax.errors import StabilityWarning
from nlrd_jax.physics import _borders
from nlrd_jax.physics._imaging import Imaging
from nlrd_jax.physics._linear import Linear
from nlrd_jax.physics._noise import Noise
from nlrd_jax.physics._per_channel import PerChannel

Recorder = str | Callable[[State], Any]

_RECORDERS: dict[str, _loop.Observer] = {
    "residual": lambda problem, progress: jnp.linalg.norm(problem.residual(progress.state.u_hat).ravel()),
    "change": lambda problem, progress: progress.change,
}
# No restoration is this many times brighter than its input.
_BLOW_UP = 1e3


def solve(
    model: Model,
    f: ArrayLike,
    kernel: ArrayLike | Imaging | None,
    *,
    steps: int | None = None,
    tol: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    clipped: ArrayLike | None = None,
    noise: ArrayLike | Noise = 3.0,
    peak: ArrayLike | None = None,
    record: Recorder | tuple[Recorder, ...] | None = None,
    checkpoint: bool = True,
    boundary: str = "periodic",
) -> Solution:
    """Restore one image. Pure, and open to `jit`, `vmap`, `grad` and `jvp`.

    Args:
        model: The equation and its parameters.
        f: The observed image. `kernel`, `mask`, `clipped`, `noise` and `peak` are as for `init`.
        steps: The most steps to take. The default is the model's own `steps` and `tol`.
        tol: Stop once `‖Δu‖ / ‖u‖` is at most this. Gradients hold the stopping step fixed.
        record: What to keep after each step: "residual" (`‖K u - f‖`), "change" (`‖Δu‖ / ‖u‖`),
            a function of the `State`, or a tuple of these.
        checkpoint: Recompute steps in the backward pass instead of storing their intermediate
            values. Gradients are the same either way.
        boundary: "periodic" if the image wraps around; "open" if it goes on beyond its borders.

    Warns:
        StabilityWarning: If the status is `UNSTABLE`. Under a transformation, check `status` instead.
            Also for more steps than a learned schedule has.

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
    given = checked(model, f, kernel, mask, clipped, noise, peak)
    _borders.check_boundary(boundary)
    if steps is None:
        steps, tol = model.steps, model.tol if tol is None else tol
    check_count("steps", steps, 0)
    check_schedule(model, steps)
    if tol is not None and is_concrete(tol) and not np.all(np.asarray(tol) >= 0):
        raise ValueError(f"tol is {tol}; give a relative change of 0 or more, such as 0.005")
    record = tuple(record) if isinstance(record, list) else record
    for item in jax.tree.leaves(record):
        if not callable(item) and item not in _RECORDERS:
            raise ValueError(f"cannot record {item!r}; choose 'residual', 'change' or a function of a state")
    solution = run(model, given, steps, tol, record, checkpoint, boundary)
    if is_concrete(solution.status) and np.any(np.asarray(solution.status) == Status.UNSTABLE):
        warnings.warn(solution.message, StabilityWarning, stacklevel=2)
    return solution


def check_schedule(model: Model, steps: int) -> None:
    """Warn of steps that a learned schedule does not cover, unless the model was trained to take them."""
    rows = max((np.shape(getattr(model, name))[0] for name in model._per_step), default=steps)
    if steps > rows and not (model.provenance and json.loads(model.provenance).get("steps") == steps):
        warnings.warn(
            f"{steps} steps go beyond this model's schedule of {rows}, and repeating its last step can "
            "spoil the image; leave out steps, or fit the model with that many",
            StabilityWarning,
            stacklevel=3,
        )


def bare(model: Model) -> Model:
    """A copy without what does not change the computation, and so must not cause a compilation."""
    copy = jax.tree.map(lambda leaf: leaf, model)
    vars(copy).update(provenance="", keeps_levels=False)
    return copy


def run(
    model: Model,
    given: Given,
    steps: int | None = None,
    tol: ArrayLike | None = None,
    record: Any = None,
    checkpoint: bool = True,
    boundary: str = "periodic",
) -> Solution:
    """`solve` with no checks and no warnings. The caller reads the status."""
    if steps is None:
        steps, tol = model.steps, model.tol
    model, given, tol = cast_lazily((bare(model), given, tol), given.f.dtype)
    vars(model).update(steps=int(steps))
    if not isinstance(given.kernel, PerChannel):
        return _solve(model, given, tol, record, bool(checkpoint), boundary)
    given, axis = by_channel(given)
    channels = [jax.tree.map(operator.itemgetter(i), given) for i in range(len(given.f))]
    return joined([_solve(model, one, tol, record, bool(checkpoint), boundary) for one in channels], axis)


def joined(channels: list[Solution], axis: int) -> Solution:
    """The solutions of some channels as one, with the worst status. Records have the channels second."""
    each = jax.tree.map(lambda *parts: jnp.stack(parts), *channels)
    images = (jnp.moveaxis(x, 0, axis) for x in (each.u, each.v))
    record = jax.tree.map(lambda x: jnp.moveaxis(x, 0, 1), each.record)
    return Solution(
        *images, each.steps.max(), each.status.max(), each.tau.max(), each.tau_limit.min(), record
    )  # type: ignore[call-arg]


def image_shape(given: Given) -> Shape:
    return given.kernel._image_shape(given.f.shape) if isinstance(given.kernel, Imaging) else given.f.shape


def bordered(given: Given, boundary: str) -> Given:
    """The periodic problem that stands for this one. A user's function has its own borders."""
    shape, kernel = given.f.shape, given.kernel
    if boundary == "periodic" or isinstance(kernel, Linear):
        return given
    grid = _borders.open_grid(shape, kernel._extent if isinstance(kernel, Imaging) else kernel.shape)
    if isinstance(kernel, Imaging):
        places = [_borders.places(0, g, n, g) for n, g in zip(shape, grid, strict=True)]
        given = given._replace(kernel=kernel._placed(places, shape))
    given = given._replace(mask=jnp.ones_like(given.f) if given.mask is None else given.mask)
    beyond = {"f": 0, "mask": 0, "clipped": 0, "local_noise": given.noise}
    fields = {name: x for name in beyond if (x := getattr(given, name)) is not None}
    return given._replace(**{name: _borders.padded(x, grid, beyond[name]) for name, x in fields.items()})


def _within(state: State, shape: Shape) -> State:
    if state.u.shape == shape:
        return state
    return state._replace(v=_borders.cropped(state.v, shape)).with_u(_borders.cropped(state.u, shape))


def _observe(record: Any, shape: Shape, problem: Problem, progress: _loop.Progress) -> Any:
    return jax.tree.map(
        lambda item: (
            item(_within(progress.state, shape)) if callable(item) else _RECORDERS[item](problem, progress)
        ),
        record,
    )


@functools.partial(tuned_jit, static_argnames=("record", "checkpoint", "boundary"))
def _solve(
    model: Model, given: Given, tol: Array | None, record: Any, checkpoint: bool, boundary: str
) -> Solution:
    shape, steps = image_shape(given), model.steps
    problem, start = prepare(model, bordered(given, boundary))
    progress = _loop.Progress(start, jnp.asarray(jnp.inf, start.u.dtype))
    if tol is not None and record is None:
        progress, records = _loop.until_converged(steps, checkpoint, model, problem, progress, tol), None
    else:
        observe = None if record is None else functools.partial(_observe, record, shape)
        progress, records = _loop.scan_steps(steps, checkpoint, observe, model, problem, progress, tol)
    state = _within(progress.state, shape)

    model, problem, start = lax.stop_gradient((model, problem, start))
    tau, limit = jnp.max(model.tau), model.time_step_limit(problem, start)
    ceiling = _BLOW_UP * (problem.peak + problem.noise)
    bounded = jnp.all((jnp.abs(state.u) <= ceiling) & (jnp.abs(state.v) <= ceiling))
    converged = False if tol is None else progress.change <= tol
    ended = jnp.where(converged, int(Status.CONVERGED), int(Status.OUT_OF_STEPS))
    status = jnp.where(bounded & (tau <= limit * (1 + 1e-6)), ended, int(Status.UNSTABLE))
    return Solution(state.u, state.v, state.steps, status, tau, limit, records)
