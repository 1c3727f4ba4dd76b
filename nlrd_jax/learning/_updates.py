"""The optimiser's update, compiled once for each optimiser."""

import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from nlrd_jax._numerics.compiling import QUICK_TO_COMPILE, supported
from nlrd_jax._numerics.shapes import Number
from nlrd_jax.core.model import Parameter

Free = dict[str, Parameter]
Update = Callable[..., tuple[Free, optax.OptState]]


def are_few(free: Free) -> bool:
    """Whether these are the constants of an equation, rather than the weights of a network."""
    return sum(leaf.size for leaf in jax.tree.leaves(free)) < 32


def default_optimizer(updates: Number, learning_rate: Number) -> optax.GradientTransformation:
    """Adam with a short warm-up and a cosine decay. The arguments may be traced."""

    def schedule(count: jax.Array) -> jax.Array:
        warmup = jnp.minimum(updates // 20, 200)
        rising = 0.1 + 0.9 * count / jnp.maximum(warmup, 1)
        falling = (1 + jnp.cos(jnp.pi * jnp.minimum((count - warmup) / (updates - warmup), 1))) / 2
        return jnp.where(count < warmup, rising, 0.005 + 0.995 * falling) * learning_rate

    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.99))


def default_state(free: Free) -> optax.OptState:
    """The first state of the default optimiser. It is all zeros, so nothing need be compiled."""
    shapes = jax.eval_shape(default_optimizer(1, 1.0).init, free)
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)


def _updated(
    optimizer: optax.GradientTransformation | None,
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


@functools.lru_cache(32)
def _compiled(optimizer: optax.GradientTransformation | None) -> Update:
    return jax.jit(
        functools.partial(_updated, optimizer), compiler_options=supported(QUICK_TO_COMPILE) or None
    )


def updater(optimizer: optax.GradientTransformation | None, updates: int, learning_rate: float) -> Update:
    """A function of `(free, state, gradient, loss, reach)` that gives the next `free` and `state`."""
    make = _compiled if isinstance(optimizer, Hashable) else _compiled.__wrapped__
    return functools.partial(make(optimizer), (updates, learning_rate))
