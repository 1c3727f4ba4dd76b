"""The mean of a function over a batch of examples, split over devices."""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from nlrd_jax._numerics.compiling import Options, supported
from nlrd_jax._numerics.devices import AXIS
from nlrd_jax._numerics.threads import in_order

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

# Two gradients at once take twice the memory.
_PAIRED_PIXELS = 600**2


def _pixels(example: object) -> int:
    return max(map(np.size, jax.tree.leaves(example)))


def platform_of(mesh: Mesh) -> str:
    return str(mesh.devices.flat[0].platform)


def stacked(items: Sequence[Item], mesh: Mesh) -> Item:
    """Stack pytrees along a new first axis, and give each device an equal share."""
    sharding = NamedSharding(mesh, PartitionSpec(AXIS))

    def stack(*leaves: np.ndarray) -> np.ndarray | jax.Array:
        if mesh.size == 1:
            return np.stack(leaves)
        shape = (len(leaves), *np.shape(leaves[0]))
        return jax.make_array_from_callback(
            shape, sharding, lambda share: np.stack(leaves[share[0] if share else slice(None)])
        )

    return jax.tree.map(stack, *items)


class BatchMean(Generic[Shared, Item, Result]):
    """Averages `function(shared, example)` over examples of any mixture of shapes.

    Under plain `jit`, XLA gathers a sharded batch onto every device before an FFT. Under `shard_map`
    each device keeps its own images, and only the results are summed.
    """

    def __init__(self, function: Callable[[Shared, Item], Result], mesh: Mesh, options: Options = ()) -> None:
        self.mesh, platform = mesh, platform_of(mesh)
        # A CPU is fastest on one image at a time, which stays in its cache.
        self.vectorise = platform != "cpu"

        def on_device(shared: Shared, examples: Item, weights: jax.Array) -> Result:
            if self.vectorise:
                results = jax.vmap(function, (None, 0))(shared, examples)
                total = jax.tree.map(lambda x: jnp.tensordot(weights, x, 1, precision="highest"), results)
            else:
                result = function(shared, jax.tree.map(lambda x: x[0], examples))
                total = jax.tree.map(functools.partial(jnp.multiply, weights[0]), result)
            return lax.psum(total, AXIS)

        whole, split = PartitionSpec(), PartitionSpec(AXIS)
        self.weighted_sum = jax.jit(
            jax.shard_map(
                on_device, mesh=mesh, in_specs=(whole, split, split), out_specs=whole, check_vma=False
            ),
            compiler_options=supported(options, platform) or None,
        )

    def held(self, arrays: Result) -> Result:
        """On a CPU, NumPy's arrays, whose sums need no compiling. An accelerator's stay on it."""
        return arrays if self.vectorise else jax.device_get(arrays)

    def __call__(self, shared: Shared, examples: Sequence[Item]) -> Result:
        groups = defaultdict(list)
        for example in examples:
            leaves, structure = jax.tree.flatten(example)
            groups[structure, *map(np.shape, leaves)].append(example)
        shared, chunks = self.held(shared), []  # type: ignore[arg-type,assignment]
        for group in groups.values():
            size = self.mesh.size * (-(-len(group) // self.mesh.size) if self.vectorise else 1)
            chunks += [(group[start : start + size], size) for start in range(0, len(group), size)]

        def total(work: tuple[list[Item], int]) -> Result:
            chunk, spare = work[0], work[1] - len(work[0])
            weights = [np.float32(1 / len(examples))] * len(chunk) + [np.float32(0)] * spare
            arguments = stacked(chunk + chunk[:1] * spare, self.mesh), stacked(weights, self.mesh)
            with jax.enable_x64(is_double):
                return self.held(self.weighted_sum(shared, *arguments))

        # XLA hardly shares so small a picture among cores. Sums over devices must keep their order.
        is_double, is_small = jax.config.read("jax_enable_x64"), _pixels(examples[0]) <= _PAIRED_PIXELS
        workers = 2 if is_small and self.mesh.size == 1 and not self.vectorise else 1
        return jax.tree.map(lambda *parts: sum(parts), *in_order(total, chunks, workers))
