"""Control flow that lets the same stages run eagerly, in `restore`, and traced, in `apply`.

Eagerly, each stage is a small compiled program, and one with nothing to do is neither compiled nor run.
Under a transformation, the same decisions become `lax.cond` and `lax.map`.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from nlrd_jax import kernels
from nlrd_jax._numerics.compiling import is_concrete, is_outermost, paired_jit
from nlrd_jax._numerics.shapes import AnyArray, Shape
from nlrd_jax._numerics.threads import in_order

Result = TypeVar("Result")


def stage(*static: str, double: bool = False) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Compile a function of positional arguments. Called eagerly, it returns NumPy arrays.

    Args:
        static: The names of its static arguments.
        double: Whether it meets values in the image's own units, for which float32 may be too narrow.
    """

    def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
        program = paired_jit(function, static)

        @functools.wraps(function)
        def call(*arguments: object) -> Result:
            if not is_outermost():
                return program(*arguments)
            with jax.enable_x64(True) if double else contextlib.nullcontext():
                return jax.device_get(program(*arguments))  # type: ignore[no-any-return]

        return call

    return compiled


def may_be(flag: Any) -> bool:
    """Whether a flag is true, or is traced and so may be."""
    return not is_concrete(flag) or bool(flag)


def when(flag: Any, function: Callable[..., Result], *arguments: object) -> Result | None:
    """`function(*arguments)` if `flag` is true. Otherwise None or, if `flag` is traced, zeros."""
    run = functools.partial(function, *arguments)
    if is_concrete(flag):
        return run() if flag else None
    shapes = jax.eval_shape(run)
    return lax.cond(flag, run, lambda: jax.tree.map(jnp.zeros_like, shapes))  # type: ignore[no-any-return]


def each(function: Callable[..., Result | None], *stacks: AnyArray) -> Result | None:
    """Map over the first axis, and stack the results. A None counts as zeros, unless all are None."""
    if not is_outermost():
        return lax.map(lambda items: function(*items), stacks)  # type: ignore[no-any-return]
    results = list(in_order(lambda items: function(*items), zip(*stacks, strict=True)))
    if (example := next((x for x in results if x is not None), None)) is None:
        return None
    if len(results) == 1:
        return jax.tree.map(lambda x: x[None], example)  # type: ignore[no-any-return]
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), example)
    return jax.tree.map(lambda *x: np.stack(x), *(zeros if x is None else x for x in results))  # type: ignore[no-any-return]


def on_grid(kernel: AnyArray, grid: Shape) -> AnyArray:
    """The kernel padded to the grid, so that all kernels share one program. A traced one has no need."""
    return kernels.embedded(np.asarray(kernel), grid) if is_concrete(kernel) else kernel
