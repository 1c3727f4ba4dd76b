"""Writing files so that a reader never sees half of one."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

import filelock

from nlrd_jax.errors import FileError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike, overwrite: bool) -> None:
    """Fail before the work is done, if its result could not be kept."""
    path = Path(path)
    if path.is_dir() and path.suffix.lower() != ".zarr":
        raise FileError(f"{path}: is a folder; give a file name")
    if os.path.lexists(path) and not overwrite:
        raise FileError(f"{path}: already exists; choose another name, or replace it with --overwrite")
    existing = next(parent for parent in Path(os.path.realpath(path)).parents if parent.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise FileError(f"{path}: cannot write in {existing}; choose another folder")


def sync(*paths: Path) -> None:
    """Wait until files, or the names in folders, are on the disk."""
    for path in paths:
        try:
            descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        except OSError:
            # Windows and some network file systems cannot sync a folder.
            if not path.is_dir():
                raise


def _rename_all(moves: Sequence[tuple[Path, Path]]) -> None:
    """Make every move, or undo those that were made."""
    for done, (old, new) in enumerate(moves):
        try:
            old.replace(new)
        except BaseException:
            for source, target in reversed(moves[:done]):
                target.replace(source)
            raise


def _clear_abandoned(folder: Path) -> None:
    """Remove the scratch folders of killed runs, unless one holds a file that was being replaced."""
    for scratch in folder.glob(".nlrd-*.partial"):
        # A live run takes its lock before it makes anything else there.
        with contextlib.suppress(OSError, NotImplementedError):
            if any(x.name != "lock" for x in scratch.iterdir()) and not any(scratch.glob("old-*")):
                with filelock.FileLock(scratch / "lock", blocking=False):
                    shutil.rmtree(scratch, ignore_errors=True)


@contextlib.contextmanager
def atomic(path: PathLike, *, overwrite: bool, outdated: Sequence[Path] = ()) -> Iterator[Path]:
    """Yield a temporary path with the name of `path`, which becomes `path` if the block succeeds.

    It may be made a file or a folder, and files written beside it come along. A symbolic link is followed.
    The `outdated` files go away at the same time.
    """
    path, real = Path(path), Path(os.path.realpath(path))
    check_writable(path, overwrite)
    scratch = real.with_name(f".nlrd-{uuid.uuid4().hex[:12]}.partial")
    partial, published = scratch / "new" / path.name, False
    lock = filelock.FileLock(scratch / "lock")
    try:
        _clear_abandoned(real.parent)
        scratch.mkdir(parents=True)
        # Some file systems have no locks, and there nothing is ever cleared.
        with contextlib.suppress(OSError, NotImplementedError):
            lock.acquire()
        partial.parent.mkdir()
        yield partial
        sync(*partial.parent.rglob("*"))
        check_writable(path, overwrite)
        beside = [
            (side, path.parent.resolve() / side.name) for side in partial.parent.iterdir() if side != partial
        ]
        if partial.is_file() and real.is_file():
            shutil.copymode(real, partial)
        # Only a file can replace another in one step, so all else is first moved out of the way.
        old = dict.fromkeys([*outdated, *(new for _, new in beside), *([real] if partial.is_dir() else [])])
        aside = [(item, scratch / f"old-{n}") for n, item in enumerate(old) if item.exists()]
        _rename_all([*aside, *beside, (partial, real)])
        published = True
        sync(real.parent)
    except OSError as error:
        raise FileError(f"{path}: cannot be written ({error.strerror or error}); check the disk") from error
    finally:
        lock.release()
        # If even the undoing failed, the old files are still in here.
        if published or not any(scratch.glob("old-*")):
            shutil.rmtree(scratch, ignore_errors=True)
