"""Compiled programs on disk, found again without tracing.

JAX's own cache is keyed by the lowered program, so each process must still trace and lower it. This one is
keyed by the package's source and the arguments' types, which is valid only where no other code is traced.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import threading
import uuid
import zlib
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

from nlrd_jax._numerics.threads import cores


def _surroundings() -> str:
    """All that a program depends on, besides its function and arguments."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    device = jax.devices()[0]
    return ascii(
        (
            [(path, (status := path.stat()).st_size, status.st_mtime_ns) for path in sources],
            (jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()),
            (device.device_kind, device.client.platform_version, jax.device_count()),
            # XLA splits its loops among the cores that it sees.
            cores(),
            (platform.node(), platform.machine(), np.show_config("dicts").get("SIMD Extensions")),
            sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_"))),
        )
    )


def trim(folder: Path, limit: int) -> None:
    """Remove the files that were least lately used, until the rest fit in this many bytes."""
    with contextlib.suppress(OSError):  # another process may be trimming too
        files = [(path.stat(), path) for path in folder.iterdir() if path.is_file()]
        for status, path in sorted(files, key=lambda item: -max(item[0].st_atime, item[0].st_mtime)):
            if (limit := limit - status.st_size) < 0:
                path.unlink(missing_ok=True)


class Programs:
    """A folder of them. It holds machine code, so nobody else may be able to write there."""

    def __init__(self, folder: Path, limit: int) -> None:
        self._folder, self._limit, self._surroundings = folder, limit, _surroundings()
        self._loaded: dict[str, Compiled] = {}
        self._turns: dict[str, threading.Lock] = defaultdict(threading.Lock)

    def find(self, name: str, arguments: object, lower: Callable[[], jax.stages.Lowered]) -> Compiled:
        """The program called `name` for arguments like these. `lower` is called only if it is new."""
        leaves, structure = jax.tree.flatten(arguments)
        key = ascii((name, structure, [jax.typeof(leaf) for leaf in leaves]))
        with self._turns[key]:
            if key not in self._loaded:
                digest = hashlib.sha256((self._surroundings + key).encode()).hexdigest()
                path = self._folder / f"{digest[:32]}.program"
                self._loaded[key] = self._read(path) or self._compiled(lower(), path)
        return self._loaded[key]

    def _read(self, path: Path) -> Compiled | None:
        try:
            # zlib's checksum tells a damaged file, which is then made again.
            code, inputs, outputs = pickle.loads(zlib.decompress(path.read_bytes()))
            os.utime(path)
            return serialize_executable.deserialize_and_load(code, inputs, outputs, None, jax.devices()[:1])
        except (OSError, zlib.error, jax.errors.JaxRuntimeError):
            return None

    def _compiled(self, lowered: jax.stages.Lowered, path: Path) -> Compiled:
        program, partial = lowered.compile(), path.with_suffix(f".{uuid.uuid4().hex}")
        # LAPACK and its like are set up by lowering, so a program that calls them cannot go without.
        if "custom_call" not in lowered.as_text():
            with contextlib.suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
                try:
                    partial.write_bytes(
                        zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1)
                    )
                    partial.replace(path)
                    trim(self._folder, self._limit)
                finally:
                    partial.unlink(missing_ok=True)
        return program
