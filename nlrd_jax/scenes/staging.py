"""The folder in which a scene's finished tiles collect, under a name that does not look finished."""

import dataclasses
import functools
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from nlrd_jax.atomic import check_writable
from nlrd_jax.errors import FileError
from nlrd_jax.io.formats import zarr_store
from nlrd_jax.io.image import Index, Windowed


@dataclasses.dataclass(frozen=True)
class Staging:
    """`OUTPUT.partial/`, which holds a Zarr array with a chunk for each tile, and a mark for each done."""

    folder: Path

    @classmethod
    def open(cls, target: Path, fingerprint: str, overwrite: bool, **layout: Any) -> "Staging":
        """Resume the staging of the same job, or begin afresh."""
        staging = cls(target.absolute().with_name(target.name + ".partial"))
        label = staging.folder / "job"
        if label.is_file() and label.read_text() == fingerprint and staging._array.is_dir():
            return staging
        if staging.folder.exists():
            if not label.is_file():
                raise FileError(f"{staging.folder}: is in the way, and nlrd did not make it; move it")
            if label.read_text() and any((staging.folder / "done").glob("*")) and not overwrite:
                raise FileError(
                    f"{staging.folder}: holds tiles made from another input or other settings; "
                    "repeat that command to finish it, or start again with --overwrite"
                )
            shutil.rmtree(staging.folder)
        staging.folder.mkdir(parents=True)
        label.touch()
        (staging.folder / "done").mkdir()
        zarr.create_array(staging._array, **layout)
        label.write_text(fingerprint)
        return staging

    @property
    def _array(self) -> Path:
        return self.folder / "pixels.partial"

    def clipped(self, name: str) -> int | None:
        """How many values a finished tile clipped, or None if it is not finished."""
        mark = self.folder / "done" / name
        text = mark.read_text() if mark.exists() else ""
        return int(text) if text.endswith("\n") else None

    def store(self, name: str, index: Index, pixels: np.ndarray, clipped: int) -> None:
        """Keep a tile. Doing it twice, as after a worker's death, is harmless."""
        zarr_store.open_array(self._array, "r+")[index] = pixels
        (self.folder / "done" / name).write_text(f"{clipped}\n")

    def pixels(self) -> Windowed:
        array = zarr_store.open_array(self._array)
        return Windowed(array.shape, np.dtype(array.dtype), functools.partial(zarr_store.window, self._array))

    def publish(self, target: Path, overwrite: bool) -> None:
        """Rename the array to `target`."""
        check_writable(target, overwrite)
        if target.exists():
            target.rename(self.folder / "replaced")
        self._array.rename(target)

    def discard(self) -> None:
        shutil.rmtree(self.folder)

    def discard_if_empty(self) -> None:
        if not any((self.folder / "done").iterdir()):
            self.discard()
