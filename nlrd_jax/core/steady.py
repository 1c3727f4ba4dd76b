"""`steady_state`: where a model comes to rest, with gradients by the implicit function theorem."""

import functools
import warnings
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import gmres
from jax.typing import ArrayLike

from nlrd_jax._numerics.arrays import cast
from nlrd_jax._numerics.compiling import is_concrete
from nlrd_jax._numerics.shapes import Spacing
from nlrd_jax.core._arguments import checked
from nlrd_jax.core._fields import time_step_limit
from nlrd_jax.core._problems import Measurement, bordered, prepare
from nlrd_jax.core._running import bare, for_each_channel
from nlrd_jax.core.model import Model, check_count
from nlrd_jax.core.solution import Solution, Status
from nlrd_jax.core.state import Problem, State
from nlrd_jax.core.stepping import step
from nlrd_jax.errors import StabilityWarning
from nlrd_jax.physics import _borders
from nlrd_jax.physics._convolution import Blur
from nlrd_jax.physics._noise import Noise

_RESTART, _RESTARTS = 30, 60


def steady_state(
    model: Model,
    f: ArrayLike,
    kernel: Blur,
    *,
    tol: float | None = None,
    steps: int = 5000,
    mask: ArrayLike | None = None,
    clipped: ArrayLike | None = None,
    noise: ArrayLike | Noise = 3.0,
    peak: ArrayLike | None = None,
    boundary: str = "periodic",
    weights: ArrayLike | None = None,
    u0: ArrayLike | None = None,
    fields: Mapping[str, ArrayLike] | None = None,
    spacing: Spacing | float = None,
) -> Solution:
    """Run a model until `step` no longer changes it. Pure, and open to `jit`, `vmap`, `grad` and `jvp`.

    A gradient solves one linear system at the end point, so its memory does not depend on the step count.
    The arguments are those of `solve`, except for two.

    Args:
        tol: The relative change in one step at which `u` and `v` count as still. The default is 1e-6 in
            float32, and 1e-10 in float64.
        steps: The most steps to take.

    Returns:
        A `Solution` whose status is `CONVERGED` if the model converged. If it did not, or if the linear
        system cannot be solved, gradients are NaN.

    Warns:
        StabilityWarning: If the model did not converge. Under `jit`, check `status` instead.

    Example:
        >>> import nlrd_jax as nlrd
        >>> model, kernel = nlrd.models.Tikhonov(tau=100.0), nlrd.kernels.disk(2)
        >>> f = nlrd.degrade(100 * np.tri(16), kernel)
        >>> bool(nlrd.steady_state(model, f, kernel).status == nlrd.Status.CONVERGED)
        True
    """
    data = {"mask": mask, "clipped": clipped, "noise": noise, "peak": peak, "weights": weights}
    measurement = checked(model, f, kernel, u0=u0, fields=fields, spacing=spacing, **data)  # type: ignore[arg-type]
    if measurement.operator.is_complex:
        raise ValueError("steady_state takes only real images; use solve, with tol")
    _borders.check_boundary(boundary)
    check_count("steps", steps)
    if model.traits.per_step:
        raise ValueError(
            f"{type(model).__name__} follows a schedule of {model.steps} steps, and has no steady state; "
            "use solve, or a model with constant parameters, such as NLRD() or models.TotalVariation()"
        )
    tol = (1e-6 if measurement.f.real.dtype == jnp.float32 else 1e-10) if tol is None else tol
    if not 0 < tol < np.inf:
        raise ValueError(f"tol is {tol}; give a positive relative change, such as 1e-6")
    converge = functools.partial(
        _converged, cast(bare(model), measurement.f.dtype), tol=float(tol), steps=steps, boundary=boundary
    )
    solution = for_each_channel(converge, measurement)
    if is_concrete(solution.status) and solution.status != Status.CONVERGED:
        message = (
            solution.message
            if solution.status == Status.UNSTABLE
            else f"the model did not converge in {steps} steps; raise steps or tol, or take longer steps "
            "with scheme='stabilised' and a larger tau"
        )
        warnings.warn(message, StabilityWarning, stacklevel=2)
    return solution


def _moving(model: Model, problem: Problem, start: State) -> list[bool]:
    """Which leaves of the fields a step computes. The others would make the linear system singular."""
    found: list[bool] = []

    def look(model: Model, problem: Problem, state: State) -> None:
        after = step(model, problem, state)
        old, new = (jax.tree.leaves((x.u, x.v, x.memory, x.fields)) for x in (state, after))
        found.extend(a is not b for a, b in zip(old, new, strict=True))

    jax.eval_shape(look, model, problem, start)
    return found


@jax.custom_jvp
def _only_if(has_converged: Array, z: Array) -> Array:
    """`z`, whose derivative is NaN unless it has converged."""
    return z


@_only_if.defjvp
def _only_if_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    has_converged, z = primals
    return z, tangents[1] * jnp.where(has_converged, 1, jnp.nan).astype(z.dtype)


def _solved(matrix: Callable[[Array], Array], b: Array) -> Array:
    accuracy = float(jnp.finfo(b.dtype).eps) ** 0.6
    size = jnp.linalg.norm(b) + float(jnp.finfo(b.dtype).tiny)
    x, _ = gmres(matrix, b / size, tol=accuracy, restart=_RESTART, maxiter=_RESTARTS)
    return jnp.where(jnp.linalg.norm(matrix(x) - b / size) <= 100 * accuracy, size * x, jnp.nan)


@functools.partial(jax.jit, static_argnames=("tol", "steps", "boundary"))
def _converged(model: Model, measurement: Measurement, tol: float, steps: int, boundary: str) -> Solution:
    model, periodic = bordered(model, measurement, boundary)
    problem, start = prepare(model, periodic)
    # Momentum and refills only hasten the approach.
    start = start._replace(anchor=None, filled=None)
    leaves, structure = jax.tree.flatten((start.u, start.v, start.memory, start.fields))
    moving = _moving(model, problem, start)

    def parts(state: State) -> list[Array]:
        everything = jax.tree.leaves((state.u, state.v, state.memory, state.fields))
        return [leaf for leaf, moves in zip(everything, moving, strict=True) if moves]

    first, unravel = ravel_pytree(parts(start))

    def state_of(z: Array) -> State:
        free = iter(unravel(z))
        u, v, memory, fields = jax.tree.unflatten(
            structure, [next(free) if m else x for x, m in zip(leaves, moving, strict=True)]
        )
        return start.with_u(u)._replace(v=v, memory=memory, fields=fields)

    def change(z: Array) -> Array:
        return ravel_pytree(parts(step(model, problem, state_of(z))))[0] - z

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, count, _ = carry
        move = lax.stop_gradient(change(z))
        return (
            z + move,
            count + 1,
            jnp.linalg.norm(move) / (jnp.linalg.norm(z) + float(jnp.finfo(z.dtype).tiny)),
        )

    begun = lax.stop_gradient(first), jnp.zeros((), jnp.int32), jnp.asarray(jnp.inf, first.dtype)
    rest, count, last = lax.while_loop(lambda c: (c[2] > tol) & (c[1] < steps), advance, begun)

    # Where `v` only diffuses, any constant is steady, and it is the mean of its start that picks one.
    def drift(z: Array) -> Array:
        return jnp.mean(state_of(z).v) - jnp.mean(start.v)

    conserved = jnp.abs(drift(rest)) <= 1e-3 * jnp.mean(jnp.abs(start.v))
    along_mean = lax.stop_gradient(conserved.astype(rest.dtype) * start.v.size * jax.grad(drift)(rest))

    def tangent_solve(matrix: Callable[[Array], Array], b: Array) -> Array:
        return lax.custom_linear_solve(matrix, b, _solved, _solved)

    z = lax.custom_root(lambda z: change(z) - drift(z) * along_mean, rest, lambda _, z: z, tangent_solve)
    state, shape = state_of(_only_if(last <= tol, z)), measurement.image_shape
    tau, limit = lax.stop_gradient((jnp.max(model.tau), time_step_limit(model, problem, start)))
    ended = jnp.where(last <= tol, int(Status.CONVERGED), int(Status.OUT_OF_STEPS))
    status = jnp.where(jnp.isfinite(last) & (tau <= limit * (1 + 1e-6)), ended, int(Status.UNSTABLE))
    u, v, fields = jax.tree.map(lambda x: _borders.cropped(x, shape), (state.u, state.v, state.fields))
    return Solution(u, v, count, status, tau, limit, fields=fields)
