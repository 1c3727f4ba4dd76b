"""What the recipes of the small networks share."""

import jax
import numpy as np
import optax

from nlrd_jax.io import _archive
from training import networks


def untrained(sizes, rng, first=0):
    """The last layer starts small, so that the first predictions are neutral."""
    gains = [1] * (len(sizes) - 2) + [0.1]
    layers = {}
    for i, (a, b, gain) in enumerate(zip(sizes[:-1], sizes[1:], gains, strict=True), first):
        layers[f"weights{i}"] = rng.normal(0, gain / a**0.5, (a, b)).astype("f4")
        layers[f"bias{i}"] = np.zeros(b, "f4")
    return layers


def train(layers, loss, data, rng, *, updates, batch, jitter):
    """Minimise `loss(layers, examples)`. `data` is a named tuple of arrays, with `features` among them."""
    optimizer = optax.contrib.muon(optax.linear_schedule(0.008, 0, updates), weight_decay=0.1)

    key = jax.random.key(rng.integers(2**31))

    @jax.jit
    def gradient(layers, examples, number):
        # Jitter keeps the network from memorising the few training photographs.
        shifts = jitter * jax.random.uniform(
            jax.random.fold_in(key, number), examples.features.shape, minval=-1
        )
        return jax.value_and_grad(loss)(layers, examples._replace(features=examples.features + shifts))

    def gradients(layers, made, _):
        chosen = rng.integers(len(data.features), size=batch)
        return [gradient(layers, type(data)(*(x[chosen] for x in data)), made - 1)]

    return networks.train(layers, gradients, optimizer, updates, {"seed": 0})


def save(layers, name, args):
    """Write the layers, with the command's arguments as their lineage."""
    recipe = {"recipe": f"training.{name}"} | {key: x for key, x in vars(args).items() if key != "output"}
    _archive.write(args.output / f"{name}.npz", "network", 1, {"provenance": recipe}, layers, True)
    print(f"Wrote {args.output / name}.npz; copy it into nlrd_jax/_networks/ to ship it.")
