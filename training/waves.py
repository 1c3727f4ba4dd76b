"""Teach the nonlocal part of `Resonant` alone, from what its local part makes of many captures.

That part is solved once for each capture, so an update costs a small share of one of `fit`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax

from nlrd_jax.core._loop import Progress, scan_steps
from nlrd_jax.core._problems import prepare
from nlrd_jax.models.resonant import Resonant
from nlrd_jax.models.steered import Steered
from training.examples import Scenes
from training.pictures import with_repeats

FRAMES = (64, 32, 32, 16)
LESSONS, CROP, UPDATES, RATE = 2400, 128, 7000, 0.006
LEARNED = ("wave_in", "wave_out")


def examples(local, pictures, count, crop, rng):
    """Problems, the states in which `local` leaves them, and their truths, in groups of one structure."""

    @jax.jit
    def solved(given):
        problem, start = prepare(local, given)
        state = scan_steps(local.steps, False, None, local, problem, Progress(start, jnp.inf), None)[0].state
        return problem, state._replace(
            v=None, anchor=None, memory=state.memory._replace(z=None, maps=None, turned=None)
        )

    scenes, groups = Scenes([x for x in pictures if min(x.shape[:2]) >= crop], crop, 0.15), {}
    for _ in range(count):
        example, _ = scenes.example(rng)
        lesson = *solved(example.measurement), example.clean
        groups.setdefault(jax.tree.structure(lesson), []).append(lesson)
    return list(groups.values())


def teach(model: Resonant, groups, updates: int, rng, batch: int = 2) -> Resonant:
    optimizer = optax.chain(
        optax.clip_by_global_norm(0.1), optax.adam(optax.linear_schedule(RATE, 0, updates), b2=0.99)
    )

    def loss(free, problem, state, clean):
        seen = 1.0 if problem.mask is None else problem.mask
        errors = [seen * (x.u - clean) for x in (state, model.replace(**free)._split(problem, state))]
        before, after = (jnp.log(jnp.mean(error**2) + 0.1) for error in errors)
        # A picture that gains very much must not drown the rest.
        return jnp.exp(2 * (after - before)) / 2

    @jax.jit
    def update(free, memory, chosen):
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *chosen)
        gradient = jax.grad(lambda free: jax.vmap(loss, (None, 0, 0, 0))(free, *stacked).mean())(free)
        moves, memory = optimizer.update(gradient, memory)
        return optax.apply_updates(free, moves), memory

    free = {name: jnp.asarray(getattr(model, name)) for name in LEARNED}
    memory, shares = optimizer.init(free), np.array([len(group) for group in groups])
    for index in rng.choice(len(groups), updates, p=shares / shares.sum()):
        free, memory = update(
            free, memory, [groups[index][i] for i in rng.integers(shares[index], size=batch)]
        )
    return model.replace(**jax.device_get(free))


def once_more(model: Resonant) -> Resonant:
    """The first network also serves a third window, whose size lies between the others'."""
    return model.replace(
        frames=(*FRAMES, 48, 16), **{name: getattr(model, name)[[0, 1, 0]] for name in LEARNED}
    )


def added_to(local: Steered, pictures, seed: int = 0, share: float = 1.0) -> Resonant:
    """`local`, with a nonlocal part that has been taught."""
    rng = np.random.default_rng(seed)
    groups = examples(local, with_repeats(pictures, rng), math.ceil(share * LESSONS), CROP, rng)
    return once_more(
        teach(Resonant.around(local, FRAMES, seed=seed), groups, math.ceil(share * UPDATES), rng)
    )
