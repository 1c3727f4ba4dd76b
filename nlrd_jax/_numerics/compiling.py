"""`jit`, with the compiler options that suit a model where JAX allows them."""

import functools
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

Options = tuple[tuple[str, Any], ...]

# XLA keeps to 256-bit vectors unless told. The option does nothing on a CPU without wider ones.
WIDE_VECTORS: Options = (("xla_cpu_prefer_vector_width", 512),)
# Convolutions of a few dozen channels run faster when XLA does not hand them to YNNPACK.
SMALL_CONVOLUTIONS: Options = (("xla_cpu_experimental_ynn_fusion_type", ""),)

_programs: Any = None


def is_concrete(value: Any) -> bool:
    """Whether a value is known now, as opposed to being traced."""
    return not isinstance(value, jax.core.Tracer)


def is_outermost(tree: Any) -> bool:
    """Whether work on these values would run now, and not be traced by some transformation."""
    # Inside `jit`, even an operation on a constant is traced. This one compiles nothing.
    return all(map(is_concrete, [jax.device_put(0), *jax.tree.leaves(tree)]))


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


def keep_programs(folder: Path) -> None:
    """Have `tuned_jit` keep what it compiles. Only for a process that runs no code but the package's."""
    from nlrd_jax._numerics.programs import Programs

    global _programs
    _programs = Programs(folder)


def tuned_jit(function: Callable[..., Any], static_argnames: Sequence[str] = ()) -> Callable[..., Any]:
    """`jit`, for positional arguments. Outside any other, the options of a leading model apply."""
    is_static = [name in static_argnames for name in inspect.signature(function).parameters]
    compiled = functools.cache(
        lambda options: jax.jit(
            function, static_argnames=static_argnames, compiler_options=supported(options) or None
        )
    )

    def call(*args: Any) -> Any:
        if not is_outermost(args):
            return compiled(())(*args)
        options = getattr(args[0], "_compiler_options", ())
        if _programs is None:
            return compiled(options)(*args)
        static, arrays = ([x for x, y in zip(args, is_static, strict=True) if y == z] for z in (True, False))
        name = f"{function.__module__}.{function.__name__}{static}"
        return _programs.find(name, arrays, lambda: compiled(options).lower(*args))(*arrays)

    return call
