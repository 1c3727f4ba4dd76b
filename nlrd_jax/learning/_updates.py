"""The optimiser's update, compiled once however many runs use it."""

import collections
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

Free = dict[str, Any]

_KEPT = 32
_compiled: collections.OrderedDict[Any, Any] = collections.OrderedDict()


def default_optimizer(updates: Any, learning_rate: Any) -> optax.GradientTransformation:
    """Adam with a short warm-up and a cosine decay. The arguments may be traced."""

    def schedule(count: Any) -> jax.Array:
        warmup = jnp.minimum(updates // 20, 200)
        rising = 0.1 + 0.9 * count / jnp.maximum(warmup, 1)
        falling = (1 + jnp.cos(jnp.pi * jnp.minimum((count - warmup) / (updates - warmup), 1))) / 2
        return learning_rate * jnp.where(count < warmup, rising, 0.005 + 0.995 * falling)

    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.99))


def _by_program(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit`, keyed by the program rather than the function, since each `optax.adam(0.1)` is a new one."""
    lowered_for: dict[Any, Any] = {}

    def call(*args: Any) -> Any:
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


def updater(
    optimizer: optax.GradientTransformation | None, updates: int, learning_rate: float
) -> Callable[..., Any]:
    """A function of `(free, state, gradient, loss, reach)` that gives the next `free` and `state`."""

    def update(
        settings: Any, free: Free, state: Any, gradient: Free, loss: Any, reach: Any
    ) -> tuple[Free, Any]:
        chosen = optax.with_extra_args_support(optimizer or default_optimizer(*settings))
        change, state = chosen.update(gradient, state, free, value=loss)
        return optax.apply_updates(free, jax.tree.map(lambda x: reach * x, change)), state

    compiled = _by_program(update)
    return lambda *args: compiled((updates, learning_rate), *args)
