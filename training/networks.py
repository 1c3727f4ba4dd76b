"""The one loop that trains every auxiliary network, as a dictionary of parameters."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

from nlrd_jax._numerics.compiling import SMALL_CONVOLUTIONS, supported
from nlrd_jax.io import _archive


def optimizer(parameters, updates, wide, rate=1.0):
    """Muon for the `wide` matrices, and Adam for the rest."""

    def schedule(peak):
        line = optax.linear_schedule(rate * peak, 0, updates)
        return lambda count: line(count) * jnp.minimum((count + 1) / min(100, updates / 10), 1)

    def last_two(free):
        return jax.tree.map(lambda _: optax.contrib.MuonDimensionNumbers(-2, -1), free)

    methods = {
        "muon": optax.contrib.muon(
            schedule(0.008), weight_decay=0.01, muon_weight_dimension_numbers=last_two
        ),
        "adam": optax.adam(schedule(0.004), b2=0.99),
    }
    return optax.partition(methods, {name: "muon" if name in wide else "adam" for name in parameters})


def clipped_gradient(loss, static_argnums=()):
    """One example's loss and gradient, clipped so that no one scene decides an update."""

    def gradient(*arguments):
        value, slope = jax.value_and_grad(loss)(*arguments)
        size = optax.tree.norm(slope)
        return value, jax.tree.map(
            lambda x: jnp.where(size < jnp.inf, x / jnp.maximum(size / 3, 1), 0), slope
        )

    return jax.jit(
        gradient, static_argnums=static_argnums, compiler_options=supported(SMALL_CONVOLUTIONS) or None
    )


def train(parameters, gradients, method, updates, recipe, checkpoint=None):
    """`gradients(parameters, number, rng)` gives a loss and a gradient for each example of an update."""
    state, done, history, began = method.init(parameters), 0, [], time.monotonic()
    if checkpoint and checkpoint.exists():
        header, arrays = _archive.read(checkpoint, "network checkpoint", 1)
        if header["recipe"] != recipe:
            raise ValueError(f"{checkpoint}: is from another run; remove it, or choose another --output")
        leaves = [arrays[str(index)] for index in range(len(arrays))]
        (parameters, state), done = jax.tree.structure((parameters, state)).unflatten(leaves), header["done"]

    @jax.jit
    def update(parameters, state, slopes):
        change, state = method.update(jax.tree.map(lambda *x: sum(x) / len(x), *slopes), state, parameters)
        return optax.apply_updates(parameters, change), state

    for made in range(done + 1, updates + 1):
        values, slopes = zip(
            *gradients(parameters, made, np.random.default_rng([recipe["seed"], made])), strict=True
        )
        parameters, state = update(parameters, state, slopes)
        history += values
        if checkpoint and made % 250 == 0:
            leaves = {str(index): leaf for index, leaf in enumerate(jax.tree.leaves((parameters, state)))}
            _archive.write(
                checkpoint, "network checkpoint", 1, {"recipe": recipe, "done": made}, leaves, True
            )
            print(
                f"{made} updates, loss {np.nanmean(history):.3f}, {time.monotonic() - began:.0f} s",
                flush=True,
            )
            history = []
    return parameters
