"""Writing files so that a reader never sees half of one."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from nlrd_jax.errors import FileError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike, overwrite: bool) -> None:
    """Fail before the work is done, if its result could not be kept."""
    path = Path(path)
    if path.is_dir() and path.suffix.lower() != ".zarr":
        raise FileError(f"{path}: is a folder; give a file name")
    if os.path.lexists(path) and not overwrite:
        raise FileError(f"{path}: already exists; choose another name, or replace it with --overwrite")
    existing = next(parent for parent in path.absolute().parents if parent.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise FileError(f"{path}: cannot write in {existing}; choose another folder")


@contextlib.contextmanager
def atomic(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary name beside `path`, and rename it to `path` if the block succeeds."""
    path = Path(path)
    check_writable(path, overwrite)
    partial = path.with_name(f".nlrd-{uuid.uuid4().hex[:12]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        check_writable(path, overwrite)
        if path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)
    except OSError as error:
        raise FileError(f"{path}: cannot be written ({error.strerror or error}); check the disk") from error
    finally:
        partial.unlink(missing_ok=True)
