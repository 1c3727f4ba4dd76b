"""The optimiser's update, compiled once however many runs use it."""

import collections
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import optax

from nlrd_jax._numerics.shapes import AnyArray, Number

Free = dict[str, AnyArray]
Update = Callable[..., tuple[Free, optax.OptState]]

_KEPT = 32
_compiled: collections.OrderedDict[Hashable, jax.stages.Compiled] = collections.OrderedDict()


def default_optimizer(updates: Number, learning_rate: Number) -> optax.GradientTransformation:
    """Adam with a short warm-up and a cosine decay. The arguments may be traced."""

    def schedule(count: jax.Array) -> jax.Array:
        warmup = jnp.minimum(updates // 20, 200)
        rising = 0.1 + 0.9 * count / jnp.maximum(warmup, 1)
        falling = (1 + jnp.cos(jnp.pi * jnp.minimum((count - warmup) / (updates - warmup), 1))) / 2
        return jnp.where(count < warmup, rising, 0.005 + 0.995 * falling) * learning_rate

    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.99))


def _by_program(function: Update) -> Update:
    """`jit`, keyed by the program rather than the function, since each `optax.adam(0.1)` is a new one."""
    lowered_for: dict[Hashable, jax.stages.Compiled] = {}

    def call(*args: object) -> tuple[Free, optax.OptState]:
        leaves, structure = jax.tree.flatten(args)
        signature = structure, *map(jax.typeof, leaves)
        if signature not in lowered_for:
            lowered = jax.jit(function).lower(*args)
            key = signature, lowered.as_text()
            if key not in _compiled:
                _compiled[key] = lowered.compile()
            lowered_for[signature] = _compiled[key]
            if len(_compiled) > _KEPT:
                _compiled.popitem(last=False)
        return lowered_for[signature](*args)

    return call


def updater(optimizer: optax.GradientTransformation | None, updates: int, learning_rate: float) -> Update:
    """A function of `(free, state, gradient, loss, reach)` that gives the next `free` and `state`."""

    def update(
        settings: tuple[Number, Number],
        free: Free,
        state: optax.OptState,
        gradient: Free,
        loss: Number,
        reach: Number,
    ) -> tuple[Free, optax.OptState]:
        chosen = optax.with_extra_args_support(optimizer or default_optimizer(*settings))
        change, state = chosen.update(gradient, state, free, value=loss)
        return optax.apply_updates(free, jax.tree.map(lambda x: reach * x, change)), state

    compiled = _by_program(update)
    return lambda *args: compiled((updates, learning_rate), *args)
