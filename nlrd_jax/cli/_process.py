"""Setting up a process that does nothing but run commands. A library must leave all this alone."""

import contextlib
import ctypes
import gc
import importlib.util
import os
import re
import sys
import warnings
from pathlib import Path

from nlrd_jax._numerics.threads import cores
from nlrd_jax.cli import terminal

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8

_CACHE_BYTES = 2**29
# This saves a third of the compiling, and XLA takes it only from the environment.
_NO_UNROLLING = "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer"
OUT_OF_MEMORY = "out of memory; use a smaller image, --tile or --crop"

is_ours = False


def take_over() -> None:
    """Say that no other program lives in this process, and tune it."""
    global is_ours
    is_ours = True
    # Imports make a million objects and no garbage.
    gc.set_threshold(100_000)
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        # Otherwise glibc hands each large array back to the kernel, which must clear it again for the next.
        for option, value in ((_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, 2**30), (_M_ARENA_MAX, 1)):
            mallopt(option, value)


def is_out_of_memory(error: BaseException) -> bool:
    """XLA has no exception of its own for this."""
    is_xla = isinstance(error, RuntimeError) and re.search("RESOURCE_EXHAUSTED|[Oo]ut of memory", str(error))
    return isinstance(error, MemoryError) or bool(is_xla)


def may_use_accelerator() -> bool:
    """Whether JAX would take a GPU or a TPU. It is told without loading JAX, which would claim its memory."""
    if platforms := os.environ.get("JAX_PLATFORMS"):
        return not platforms.startswith("cpu")
    return any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))


def _heal_cache(warning: object) -> bool:
    """If JAX is warning of a damaged compiled program, remove it, since JAX would never replace it."""
    damaged = re.match(r"Error reading persistent compilation cache entry for '([\w.-]+)'", str(warning))
    if damaged:
        import jax

        with contextlib.suppress(OSError):
            for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{damaged[1]}-*-cache"):
                entry.unlink()
    return damaged is not None


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not _heal_cache(message):
        terminal.complain(f"warning: {message}")


def show_warnings_briefly() -> None:
    warnings.filterwarnings("always", "Error reading persistent compilation cache")
    warnings.showwarning = _show_warning


def _private(folder: Path) -> Path | None:
    """A folder for machine code, if it can be made and nobody else can write there."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    is_open = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if is_open else folder


def start_jax(solves_only: bool = False) -> None:
    """Keep compiled programs in a per-user folder, unless JAX has been told where.

    A command that `solves_only` keeps them in a way that also spares the tracing.
    """
    flags = os.environ.get("XLA_FLAGS", "").strip()
    # A value that begins with no dash names a file of flags.
    if solves_only and is_ours and flags[:1] in ("", "-") and "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_NO_UNROLLING}".strip()

    import jax
    import platformdirs

    from nlrd_jax._numerics.compiling import keep_programs
    from nlrd_jax._numerics.programs import trim

    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    named = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if named is not None and (not named or "://" in named):
        return  # JAX alone knows what to do with these
    folder = _private(platformdirs.user_cache_path("nlrd-jax") if named is None else Path(named))
    own = folder and solves_only and is_ours and _private(folder / "programs")
    if own or not folder:
        # XLA loses the code of a program that is saved after it was loaded from JAX's cache.
        jax.config.update("jax_enable_compilation_cache", False)
    stated = jax.config.values["jax_compilation_cache_max_size"]
    limit = stated if stated >= 0 else _CACHE_BYTES
    if own:
        keep_programs(own, limit)
    elif named is None and folder and (by_cores := _private(folder / f"{cores()}-cores")):
        # XLA splits its loops among the cores that it sees, which JAX's key leaves out.
        trim(by_cores, limit)
        jax.config.update("jax_compilation_cache_dir", str(by_cores))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
