"""The container of model files, captures and checkpoints: an NPZ of plain arrays, with a JSON header."""

import json
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from nlrd_jax.errors import FileError
from nlrd_jax.io._atomic import PathLike, atomic

# Whatever JSON holds.
Header: TypeAlias = dict[str, Any]

_LARGEST_BYTES = 2**28


def npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type that an NPY stream claims, without reading its data."""
    major, _ = np.lib.format.read_magic(stream)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(stream)
    return shape, dtype


def write(
    path: PathLike,
    kind: str,
    version: int,
    header: Header,
    arrays: Mapping[str, ArrayLike],
    overwrite: bool,
) -> None:
    """Write an archive atomically."""
    text = json.dumps({"format": f"nlrd-jax {kind}", "version": version} | header)
    members: dict[str, ArrayLike] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    with atomic(path, overwrite=overwrite) as partial, partial.open("wb") as stream:
        np.savez_compressed(stream, **members)  # type: ignore[arg-type]


def holds(path: PathLike, kind: str) -> bool:
    """Whether a file says that it is an archive of this kind. It may still be damaged."""
    try:
        with zipfile.ZipFile(path) as members, members.open("header.npy") as stream:
            return f'"format": "nlrd-jax {kind}"'.encode() in stream.read(1024)
    except Exception:  # `read` names the damage
        return False


def read(path: PathLike, kind: str, newest: int) -> tuple[Header, dict[str, np.ndarray]]:
    """Read an archive of this kind. Nothing is unpickled, and checksums are verified."""
    if not Path(path).is_file():
        raise FileError(f"{path}: no such file; check the name")
    try:
        with zipfile.ZipFile(path) as members:
            claims = [npy_header(members.open(name)) for name in members.namelist()]
        if sum(math.prod(shape) * dtype.itemsize for shape, dtype in claims) > _LARGEST_BYTES:
            raise ValueError("it claims an absurd size")
        with np.load(path, allow_pickle=False) as loaded:
            arrays = dict(loaded)
        header = json.loads(arrays.pop("header").tobytes())
        if header["format"] != f"nlrd-jax {kind}":
            raise ValueError(f"it is an {header['format']}")
        too_new = header["version"] > newest
    except Exception as error:  # zipfile, zlib, NumPy and json each have their own
        raise FileError(f"{path}: is not a whole nlrd {kind} file ({error}); get or make it again") from error
    if too_new:
        raise FileError(
            f"{path}: has {kind} format {header['version']}, newer than {newest}; upgrade nlrd-jax"
        )
    return header, arrays
