"""`jit`, with the compiler options that suit a model where JAX allows them."""

import functools
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

from nlrd_jax._numerics.threads import cores

if TYPE_CHECKING:
    from nlrd_jax._numerics.programs import Programs

Result = TypeVar("Result")
Options = tuple[tuple[str, str | int], ...]

# XLA keeps to 256-bit vectors unless told. The option does nothing on a CPU without wider ones.
WIDE_VECTORS: Options = (("xla_cpu_prefer_vector_width", 512),)
# Convolutions of a few dozen channels run faster when XLA does not hand them to YNNPACK.
SMALL_CONVOLUTIONS: Options = (("xla_cpu_experimental_ynn_fusion_type", ""),)
# For programs whose time goes on FFTs and matrix products, which LLVM does not compile. It saves a third.
QUICK_TO_COMPILE: Options = (
    *SMALL_CONVOLUTIONS,
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_backend_optimization_level", 1),
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_parallel_codegen_split_count", 2),
)
# For a gradient through a solve. It compiles in three quarters of the time, and runs as fast.
LESS_OPTIMISED: Options = (("xla_backend_optimization_level", 1),)
# For small programs that run side by side. Unless cores are spare, threads of their own only get in the way.
_ON_ONE_THREAD: Options = (
    ("xla_cpu_multi_thread_eigen", False),
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
)

_programs: "Programs | None" = None


def is_concrete(value: object) -> bool:
    """Whether a value is known now, as opposed to being traced."""
    return not isinstance(value, jax.core.Tracer)


def is_outermost() -> bool:
    """Whether work would run now, outside every transformation. A closure can hide a tracer from view."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(now == get_opaque_trace_state())


@functools.cache
def _known(options: Options) -> dict[str, str | int]:
    try:
        if options:
            jax.jit(jnp.negative, compiler_options=dict(options)).lower(1.0).compile()
    except jax.errors.JaxRuntimeError:
        return _known(options[:1]) | _known(options[1:]) if len(options) > 1 else {}
    return dict(options)


def default_platform() -> str:
    """Where work runs unless its arrays are committed to a device."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


def supported(options: Options, platform: str | None = None) -> dict[str, str | int]:
    """Those of the options that this XLA knows. All are meant for a CPU, so another platform gets none."""
    return _known(options) if (platform or default_platform()) == "cpu" else {}


def keep_programs(folder: Path, limit: int) -> None:
    """Have `tuned_jit` keep what it compiles. Only for a process that runs no code but the package's."""
    from nlrd_jax._numerics.programs import Programs

    global _programs
    _programs = Programs(folder, limit)


def tuned_jit(
    function: Callable[..., Result], static_argnames: Sequence[str] = (), own: Options = ()
) -> Callable[..., Result]:
    """`jit`, for positional arguments. Outside any other, its `own` options or a leading model's apply."""
    is_static = [name in static_argnames for name in inspect.signature(function).parameters]
    compiled = functools.cache(
        lambda options: jax.jit(
            function, static_argnames=static_argnames, compiler_options=_known(options) or None
        )
    )

    def call(*args: object) -> Result:
        if not is_outermost():
            return compiled(())(*args)
        options = own or (args[0].traits.compiler_options if hasattr(args[0], "traits") else ())
        options = options if default_platform() == "cpu" else ()
        if _programs is None:
            return compiled(options)(*args)
        static, arrays = ([x for x, y in zip(args, is_static, strict=True) if y == z] for z in (True, False))
        name = f"{function.__module__}.{function.__name__}{static}{own}"
        return _programs.find(name, arrays, lambda: compiled(options).lower(*args))(*arrays)

    return call


quick_jit = functools.partial(tuned_jit, own=QUICK_TO_COMPILE)
paired_jit = functools.partial(tuned_jit, own=QUICK_TO_COMPILE + _ON_ONE_THREAD * (cores() <= 2))
