"""Setting up a process that does nothing but run commands. A library must leave all this alone."""

import contextlib
import ctypes
import gc
import os
import re
import sys
import warnings
from pathlib import Path

from nlrd_jax.cli import terminal

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8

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
    import jax
    import platformdirs

    from nlrd_jax._numerics.compiling import keep_programs

    named = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    folder = _private(platformdirs.user_cache_path("nlrd-jax")) if named is None else named
    if not folder or not jax.config.values["jax_enable_compilation_cache"]:
        return  # the cache is only a saving
    if solves_only and is_ours and "://" not in str(folder) and (own := _private(Path(folder, "programs"))):
        # XLA loses the code of a program that is saved after it was loaded from JAX's cache.
        jax.config.update("jax_enable_compilation_cache", False)
        keep_programs(own)
    elif named is None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
