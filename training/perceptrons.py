"""What the recipes of the small networks share."""

import jax
import numpy as np
import optax

from nlrd_jax._support import archive


def untrained(sizes, rng):
    """The last layer starts small, so that the first predictions are neutral."""
    gains = [1] * (len(sizes) - 2) + [0.1]
    return [
        (rng.normal(0, gain / a**0.5, (a, b)).astype("f4"), np.zeros(b, "f4"))
        for a, b, gain in zip(sizes[:-1], sizes[1:], gains, strict=True)
    ]


def train(layers, loss, data, rng, *, updates, batch, jitter):
    """Minimise `loss(layers, lessons)`. `data` is a named tuple of arrays, with `features` among them."""
    optimizer = optax.contrib.muon(optax.linear_schedule(0.008, 0, updates), weight_decay=0.1)

    @jax.jit
    def update(layers, state, lessons, key):
        # Ten photographs are few. Jitter keeps the network from knowing them by heart.
        shifts = jitter * jax.random.uniform(key, lessons.features.shape, minval=-1)
        slope = jax.grad(loss)(layers, lessons._replace(features=lessons.features + shifts))
        change, state = optimizer.update(slope, state, layers)
        return optax.apply_updates(layers, change), state

    state, key = optimizer.init(layers), jax.random.key(rng.integers(2**31))
    for number in range(updates):
        chosen = rng.integers(len(data.features), size=batch)
        lessons = type(data)(*(x[chosen] for x in data))
        layers, state = update(layers, state, lessons, jax.random.fold_in(key, number))
    return layers


def save(layers, name, args):
    """Write the layers, with the command's arguments as their lineage."""
    arrays = {f"weights{i}": weights for i, (weights, _) in enumerate(layers)}
    arrays |= {f"bias{i}": bias for i, (_, bias) in enumerate(layers)}
    recipe = {"recipe": f"training.{name}"} | {key: x for key, x in vars(args).items() if key != "output"}
    archive.write(args.output / f"{name}.npz", "network", 1, {"provenance": recipe}, arrays, True)
    print(f"Wrote {args.output / name}.npz; copy it into nlrd_jax/_estimation/ to ship it.")
