"""Trains on several devices and prints the outcome. A script, since JAX fixes its devices at start-up."""

import json
import sys

import jax
import numpy as np

import nlrd_jax as nlrd

KERNEL = nlrd.kernels.disk(2)


def learned():
    images = [nlrd.samples.load(name) for name in ("camera", "coins", "gravel")]
    result = nlrd.fit(
        nlrd.NLRD(), images, degradation=nlrd.Degradation(KERNEL), steps=5, updates=6, crop=32, batch_size=3
    )
    return jax.tree.leaves(result.model)


def compiled_programs():
    from nlrd_jax._apply.selection import PlaneModels
    from nlrd_jax._numerics.devices import mesh_of
    from nlrd_jax.learning import _batches, _data, _examples, _losses
    from nlrd_jax.sharding import Batch, sharded_solve

    gradient = jax.grad(lambda model, example: _losses.example_loss("mse", PlaneModels(model), example))
    mean = _batches.BatchMean(gradient, mesh_of(jax.devices()))
    batch = _examples.Source(_data.Dataset([np.eye(32)], nlrd.Degradation(KERNEL)), None, nlrd.NLRD()).batch(
        2, [0]
    )
    stacks = [_batches.stacked(items, mean.mesh) for items in (batch, [np.float32(0.5)] * 2)]
    images = stacks[0].observation.leading[0].f
    inference = sharded_solve.lower(nlrd.NLRD(), Batch(images, None, stacks[1]), KERNEL, None, mean.mesh, 3)
    return [
        program.compile().as_text()
        for program in (mean.weighted_sum.lower(nlrd.NLRD(steps=3), *stacks), inference)
    ]


if __name__ == "__main__":
    report = {}
    if len(sys.argv) > 1:
        jax.distributed.initialize(
            sys.argv[1],
            2,
            int(sys.argv[2]),
            coordinator_bind_address=sys.argv[1],
            cluster_detection_method="deactivate",
        )
    else:
        jax.config.update("jax_num_cpu_devices", 2)
        images = np.random.default_rng(0).uniform(0, 255, (3, 16, 16))
        report = {
            "programs": compiled_programs(),
            "batch": nlrd.solve_batch(nlrd.NLRD(), images, KERNEL, steps=3).u.tolist(),
        }
    print(json.dumps(report | {"devices": jax.device_count(), "learned": learned()}))
