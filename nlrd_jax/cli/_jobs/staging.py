"""The folder in which a scene's finished tiles collect, under a name that does not look finished."""

import contextlib
import dataclasses
import functools
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypedDict

import filelock
import numpy as np
import zarr

from nlrd_jax.errors import FileError
from nlrd_jax.io._atomic import sync
from nlrd_jax.io._formats import zarr_store
from nlrd_jax.io.files import naming
from nlrd_jax.io.image import Index, Windowed


class Layout(TypedDict):
    """The arguments that make an image's Zarr array."""

    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]


def _is_ours(folder: Path) -> bool:
    return (folder / "job").is_file() or all(item.name == "lock" for item in folder.iterdir())


@dataclasses.dataclass(frozen=True)
class Staging:
    """`OUTPUT.partial/`: a Zarr array for each image, a chunk for each tile, and a mark for each done."""

    folder: Path

    @classmethod
    @contextlib.contextmanager
    def open(
        cls, target: Path, fingerprint: str, overwrite: bool, layouts: Sequence[Layout]
    ) -> Iterator["Staging"]:
        """Resume the staging of the same job, or begin afresh. No other run can use the folder meanwhile.

        It is removed when the block succeeds, or fails on bad input before any tile is finished.
        """
        staging = cls(target.absolute().with_name(target.name + ".partial"))
        folder, lock = staging.folder, filelock.FileLock(staging.folder / "lock", blocking=False)
        if folder.exists() and not (folder.is_dir() and _is_ours(folder)):
            raise FileError(f"{folder}: is in the way, and nlrd did not make it; move it")
        with staging._writing():
            folder.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except filelock.Timeout:
                raise FileError(
                    f"{target}: another run is writing it; wait for that run, stop it, or choose another name"
                ) from None
        is_spent = False
        try:
            staging._prepare(fingerprint, overwrite, layouts)
            try:
                yield staging
            except ValueError:
                is_spent = not any((folder / "done").iterdir())
                raise
            is_spent = True
        finally:
            if is_spent:
                staging._clear()
            lock.release()
            if is_spent:
                # Another run may have taken the empty folder already.
                with contextlib.suppress(OSError):
                    (folder / "lock").unlink(missing_ok=True)
                    folder.rmdir()

    def _clear(self) -> None:
        """Remove all but the lock. The label goes first, so that a half-removed folder is never resumed."""
        (self.folder / "job").write_text("")
        for item in filter(Path.is_dir, list(self.folder.iterdir())):
            shutil.rmtree(item)
        (self.folder / "job").unlink()

    def _prepare(self, fingerprint: str, overwrite: bool, layouts: Sequence[Layout]) -> None:
        label = self.folder / "job"
        earlier = label.read_text() if label.is_file() else ""
        if earlier == fingerprint and self._array(0).is_dir():
            return
        if earlier and any((self.folder / "done").glob("*")) and not overwrite:
            raise FileError(
                f"{self.folder}: holds tiles made from another input or other settings; "
                "repeat that command to finish it, or start again with --overwrite"
            )
        with self._writing():
            self._clear()
            label.touch()
            (self.folder / "done").mkdir()
            for image, layout in enumerate(layouts):
                # Flat names keep every chunk in one folder, which is then the only one to sync.
                flat = {"name": "default", "separator": "."}
                zarr.create_array(self._array(image), chunk_key_encoding=flat, **layout)  # type: ignore[arg-type]
            sync(*(path for path in self.folder.rglob("*") if path.name != "lock"))
            label.write_text(fingerprint)

    def _writing(self) -> contextlib.AbstractContextManager[None]:
        return naming(self.folder, "cannot be written ({}); check the disk, and repeat the command to resume")

    def _array(self, image: int) -> Path:
        return self.folder / f"{image}.partial"

    def clipped(self, name: str) -> int | None:
        """How many values a finished tile clipped, or None if it is not finished."""
        mark = self.folder / "done" / name
        text = mark.read_text() if mark.exists() else ""
        return int(text) if text.endswith("\n") else None

    def store(self, name: str, image: int, index: Index, pixels: np.ndarray, clipped: int) -> None:
        """Keep a tile, and only then its mark. Doing it twice, as after a worker's death, is harmless."""
        folder = self._array(image)
        with self._writing():
            array = zarr.open_array(folder, mode="r+")
            array[index] = pixels
            starts = [(where.start or 0) if isinstance(where, slice) else where for where in index]
            place = tuple(start // side for start, side in zip(starts, array.chunks, strict=True))
            # A chunk of zeros has no file.
            sync(*filter(Path.exists, [folder / array.metadata.encode_chunk_key(place), folder]))
            (self.folder / "done" / name).write_text(f"{clipped}\n")

    def pixels(self, image: int) -> Windowed:
        array = zarr.open_array(self._array(image), mode="r")
        return Windowed(
            array.shape, np.dtype(array.dtype), functools.partial(zarr_store.window, self._array(image))
        )
