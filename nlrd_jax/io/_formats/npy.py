"""NumPy's NPY."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np

from nlrd_jax.io._archive import npy_header
from nlrd_jax.io.image import Image, Index, ReadOptions, Refusal, Windowed, unnamed_axes


def checked_header(stream: IO[bytes], options: ReadOptions) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type of an array that is safe to load."""
    shape, dtype = npy_header(stream)
    if dtype.hasobject:
        raise Refusal("holds pickled Python objects, which are never loaded; save a plain array of numbers")
    options.check_size((*shape, max(dtype.itemsize // 8, 1)))
    return shape, dtype


def _window(path: Path, index: Index) -> np.ndarray:
    return np.array(np.load(path, mmap_mode="r")[index])


def read(path: Path, options: ReadOptions) -> list[Image]:
    with path.open("rb") as stream:
        shape, dtype = checked_header(stream, options)
    if 0 in shape or not shape:
        raise Refusal(f"holds an array of shape {shape}; save an image")
    np.load(path, mmap_mode="r")  # fails if the file is shorter than its header says
    return [Image(Windowed(shape, dtype, functools.partial(_window, path.absolute())), unnamed_axes(shape))]


def write(path: Path, images: Sequence[Image]) -> None:
    (image,) = images
    with path.open("wb") as stream:
        np.save(stream, np.asarray(image.pixels[(slice(None),) * len(image.axes)]))
