"""The folder in which a scene's finished tiles collect, under a name that does not look finished."""

import contextlib
import dataclasses
import functools
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

import numpy as np
import zarr

from nlrd_jax._support.atomic import sync
from nlrd_jax.errors import FileError
from nlrd_jax.io._formats import zarr_store
from nlrd_jax.io.files import naming
from nlrd_jax.io.image import Index, Windowed


class Layout(TypedDict):
    """The arguments that make an image's Zarr array."""

    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Staging:
    """`OUTPUT.partial/`: a Zarr array for each image, a chunk for each tile, and a mark for each done."""

    folder: Path

    @classmethod
    def open(cls, target: Path, fingerprint: str, overwrite: bool, layouts: Sequence[Layout]) -> "Staging":
        """Resume the staging of the same job, or begin afresh."""
        staging = cls(target.absolute().with_name(target.name + ".partial"))
        label = staging.folder / "job"
        if label.is_file() and label.read_text() == fingerprint and staging._array(0).is_dir():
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
        with staging._writing():
            staging.folder.mkdir(parents=True)
            label.touch()
            (staging.folder / "done").mkdir()
            for image, layout in enumerate(layouts):
                # Flat names keep every chunk in one folder, which is then the only one to sync.
                flat = {"name": "default", "separator": "."}
                zarr.create_array(staging._array(image), chunk_key_encoding=flat, **layout)  # type: ignore[arg-type]
            sync(*staging.folder.rglob("*"))
            label.write_text(fingerprint)
        return staging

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

    def discard(self) -> None:
        shutil.rmtree(self.folder)

    def discard_if_empty(self) -> None:
        if not any((self.folder / "done").iterdir()):
            self.discard()
