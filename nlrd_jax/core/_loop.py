"""Loops over `step`, with early stopping and checkpointing."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlrd_jax._numerics.arrays import tied
from nlrd_jax._numerics.spectral import abs2
from nlrd_jax.core.model import Model
from nlrd_jax.core.solution import Record
from nlrd_jax.core.state import Problem, State
from nlrd_jax.core.stepping import step

# Up to this many steps, keeping every state is cheap enough to skip a second recomputation.
_FLAT_STEPS = 50


class Progress(NamedTuple):
    """A state, and the relative change of the step that led to it."""

    state: State
    change: Array


Observer = Callable[[Problem, Progress], Record]
_Arguments = tuple[Model, Problem, Progress, Array]


def begun(state: State, may_stop: bool) -> Progress:
    """Before any step. What will differ from image to image is tied to the image from the start."""
    change = tied(jnp.asarray(jnp.inf, state.u.real.dtype), state.u)
    return Progress(jax.tree.map(lambda x: tied(x, state.u), state) if may_stop else state, change)


def _advance(model: Model, problem: Problem, progress: Progress) -> Progress:
    state = step(model, problem, progress.state)
    new, old = lax.stop_gradient((state.u, progress.state.u))
    if (observed := problem.observed) is not None:
        new, old = new * observed, old * observed
    size = jnp.maximum(jnp.sum(abs2(new)), float(jnp.finfo(new.dtype).tiny))
    return Progress(state, jnp.sqrt(jnp.sum(abs2(new - old)) / size))


def scan_steps(
    steps: int,
    checkpoint: bool,
    observe: Observer | None,
    model: Model,
    problem: Problem,
    progress: Progress,
    tol: Array | None,
) -> tuple[Progress, Record]:
    """Take `steps` steps in `lax.scan`, skipping those after the change falls to `tol`."""
    remat = functools.partial(jax.checkpoint, prevent_cse=False) if checkpoint else lambda body: body
    advance = functools.partial(_advance, model, problem)

    @remat
    def one(progress: Progress, _: None) -> tuple[Progress, Record]:
        if tol is None:
            progress = advance(progress)
        else:
            progress = lax.cond(progress.change > tol, advance, lambda same: same, progress)
        return progress, observe(problem, progress) if observe else None

    if not checkpoint or steps <= _FLAT_STEPS:
        return lax.scan(one, progress, length=steps)

    # Nested scans keep about 2 √steps states instead of all of them.
    length = math.isqrt(steps)
    block = remat(lambda progress, _: lax.scan(one, progress, length=length))
    progress, blocks = lax.scan(block, progress, length=steps // length)
    records = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), blocks)
    if steps % length:
        progress, rest = lax.scan(one, progress, length=steps % length)
        records = jax.tree.map(lambda *parts: jnp.concatenate(parts), records, rest)
    return progress, records


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def until_converged(
    steps: int, checkpoint: bool, model: Model, problem: Problem, progress: Progress, tol: Array
) -> Progress:
    """Stop as soon as the change falls to `tol`, even under `vmap`, where `lax.cond` cannot skip."""
    return lax.while_loop(
        lambda progress: (progress.change > tol) & (progress.state.steps < steps),
        functools.partial(_advance, model, problem),
        progress,
    )


@until_converged.defjvp
def _differentiate_as_scan(
    steps: int, checkpoint: bool, primals: _Arguments, tangents: _Arguments
) -> tuple[Progress, Progress]:
    # Reverse mode cannot pass through a while loop, but the scan computes the same function.
    return jax.jvp(lambda *args: scan_steps(steps, checkpoint, None, *args)[0], primals, tangents)
