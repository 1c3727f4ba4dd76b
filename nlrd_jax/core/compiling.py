"""`jit`, with the compiler options that suit the solver where JAX allows them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from nlrd_jax.core.model import is_concrete

# XLA keeps to 256-bit vectors unless told. The option does nothing on a CPU without wider ones.
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}


@functools.cache
def _options() -> dict[str, Any] | None:
    try:
        jax.jit(jnp.negative, compiler_options=_WIDE_VECTORS).lower(1.0).compile()
    except jax.errors.JaxRuntimeError:
        return None  # an XLA that does not know the option
    return _WIDE_VECTORS


def tuned_jit(function: Callable[..., Any], static_argnames: Sequence[str]) -> Callable[..., Any]:
    """Compile `function`. Only an outermost `jit` may carry options, so a traced call gets none."""
    compiled = functools.cache(
        lambda outermost: jax.jit(
            function, static_argnames=static_argnames, compiler_options=_options() if outermost else None
        )
    )

    def call(*args: Any) -> Any:
        # Inside `jit`, even a sum of constants is traced.
        return compiled(all(map(is_concrete, [jnp.add(0, 0), *jax.tree.leaves(args)])))(*args)

    return call
