"""Inference on a batch of images, split over the local devices."""

import functools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Device, lax
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike

from nlrd_jax._numerics.devices import AXIS, mesh_of
from nlrd_jax._numerics.shapes import AnyArray, Number
from nlrd_jax.core.model import Model
from nlrd_jax.core.solution import Solution, Status
from nlrd_jax.core.solver import solve
from nlrd_jax.errors import StabilityWarning
from nlrd_jax.physics._convolution import Blur
from nlrd_jax.physics._noise import Noise


class Batch(NamedTuple):
    images: AnyArray
    masks: AnyArray | None
    noises: AnyArray


@functools.partial(jax.jit, static_argnames=("mesh", "steps", "camera"))
def sharded_solve(
    model: Model,
    batch: Batch,
    kernel: Blur,
    tol: Number | None,
    mesh: Mesh,
    steps: int | None,
    camera: Noise | None = None,
) -> Solution:
    """`solve` over the first axis of a batch, whose length the devices must divide."""

    def on_device(model: Model, batch: Batch, kernel: Blur, tol: Number | None) -> Solution:
        def one(item: Batch) -> Solution:
            return solve(
                model, item.images, kernel, mask=item.masks, noise=camera or item.noises, steps=steps, tol=tol
            )

        # A CPU is fastest on one image at a time.
        return lax.map(one, batch) if mesh.devices.flat[0].platform == "cpu" else jax.vmap(one)(batch)

    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    mapped = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, split, whole, whole), out_specs=split, check_vma=False
    )
    return mapped(model, batch, kernel, tol)


def solve_batch(
    model: Model,
    images: ArrayLike,
    kernel: Blur,
    *,
    steps: int | None = None,
    tol: float | None = None,
    masks: ArrayLike | None = None,
    noise: ArrayLike | Noise = 3.0,
    devices: Sequence[Device] | None = None,
) -> Solution:
    """`solve` each image along the first axis, sharing the batch among devices.

    Args:
        images: `(batch, *space)`, all blurred by `kernel`. The batch may have any length.
        masks: None, or one mask for each image.
        noise: One level or `Noise`, or a level for each image.
        devices: The default is every device of this process.
    """
    mesh = mesh_of(jax.local_devices() if devices is None else devices)
    images = np.asarray(images)
    images = images.astype(images.dtype.newbyteorder("="), copy=False)
    if images.ndim < 2 or len(images) == 0:
        raise ValueError(f"the batch has shape {images.shape}; stack at least one image along the first axis")
    count = len(images)
    if masks is not None and np.shape(masks) != images.shape:
        raise ValueError(
            f"the masks have shape {np.shape(masks)}; give them the batch's shape, {images.shape}"
        )
    camera, noise = (noise, 1.0) if isinstance(noise, Noise) else (None, noise)
    order = np.arange(count + -count % mesh.size) % count
    batch = Batch(
        images[order],
        None if masks is None else np.asarray(masks)[order],
        np.broadcast_to(noise, count)[order],
    )
    solution = sharded_solve(model, batch, kernel, tol, mesh, steps, camera)
    if len(order) > count:
        solution = jax.tree.map(lambda x: x[:count], solution)
    if np.any(np.asarray(solution.status) == Status.UNSTABLE):
        warnings.warn(solution.message, StabilityWarning, stacklevel=2)
    return solution
