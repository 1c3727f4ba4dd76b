"""`jit`, with the compiler options that suit a model where JAX allows them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

Options = tuple[tuple[str, Any], ...]

# XLA keeps to 256-bit vectors unless told. The option does nothing on a CPU without wider ones.
WIDE_VECTORS: Options = (("xla_cpu_prefer_vector_width", 512),)
# Convolutions of a few dozen channels run faster when XLA does not hand them to YNNPACK.
SMALL_CONVOLUTIONS: Options = (*WIDE_VECTORS, ("xla_cpu_experimental_ynn_fusion_type", ""))


def is_concrete(value: Any) -> bool:
    """Whether a value is known now, as opposed to being traced."""
    return not isinstance(value, jax.core.Tracer)


@functools.cache
def supported(options: Options) -> dict[str, Any]:
    """Those of the options that this XLA knows."""
    known = {}
    for name, value in options:
        try:
            jax.jit(jnp.negative, compiler_options={name: value}).lower(1.0).compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def tuned_jit(function: Callable[..., Any], static_argnames: Sequence[str]) -> Callable[..., Any]:
    """Compile a function of a model, with its options unless it is called within another `jit`."""
    compiled = functools.cache(
        lambda options: jax.jit(
            function, static_argnames=static_argnames, compiler_options=supported(options) or None
        )
    )

    def call(model: Any, *args: Any) -> Any:
        # Inside `jit`, even a sum of constants is traced.
        outermost = all(map(is_concrete, [jnp.add(0, 0), *jax.tree.leaves((model, args))]))
        return compiled(model._compiler_options if outermost else ())(model, *args)

    return call
