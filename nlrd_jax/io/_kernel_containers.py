"""The arrays in NPZ and MATLAB files, each under the name by which a user selects it."""

import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nlrd_jax.errors import require
from nlrd_jax.io._formats.npy import checked_header
from nlrd_jax.io.image import ReadOptions

if TYPE_CHECKING:
    from h5py import Dataset, Group


Named = Iterator[tuple[str, np.ndarray]]


def read_npz(path: Path, options: ReadOptions) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(path) as members:
        options.check_size(*(checked_header(members.open(name), options)[0] for name in members.namelist()))
    with np.load(path, allow_pickle=False) as arrays:
        return dict(arrays)


def _walk_matlab5(name: str, value: np.ndarray, options: ReadOptions) -> Named:
    if hasattr(value, "toarray"):
        options.check_size(value.shape)
        value = value.toarray()
    if not isinstance(value, np.ndarray):
        return
    items = value.ravel(order="F")
    if value.dtype.names:
        for number, item in enumerate(items, 1):
            for field in value.dtype.names:
                yield from _walk_matlab5(
                    f"{name}({number}).{field}" if len(items) > 1 else f"{name}.{field}", item[field], options
                )
    elif value.dtype.hasobject:
        for number, item in enumerate(items, 1):
            yield from _walk_matlab5(f"{name}{{{number}}}", item, options)
    else:
        yield name, value


def _walk_matlab73(name: str, node: "Dataset | Group", options: ReadOptions) -> Named:
    if "MATLAB_sparse" in node.attrs:
        from scipy import sparse

        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        options.check_size(shape)
        parts = tuple(node[key][()] if key in node else np.zeros(0, int) for key in ("data", "ir", "jc"))
        matrix = sparse.csc_array(parts, shape)
        matrix.check_format()
        yield name, matrix.toarray()
        return
    if hasattr(node, "keys"):
        for field in node:
            # Links may lead out of the file, and "#refs#" holds the cells' contents.
            if not field.startswith("#") and type(node.get(field, getlink=True)).__name__ == "HardLink":
                yield from _walk_matlab73(f"{name}.{field}" if name else field, node[field], options)
        return
    options.check_size(node.shape)
    if node.dtype.hasobject:
        for number, reference in enumerate(node[()].ravel(), 1):
            yield from _walk_matlab73(f"{name}{{{number}}}", node.file[reference], options)
    elif node.attrs.get("MATLAB_class") != b"char" and not (node.attrs.get("MATLAB_empty") or node.external):
        yield name, np.asarray(node[()]).T  # MATLAB stores columns first


def read_matlab(path: Path, options: ReadOptions) -> dict[str, np.ndarray]:
    from scipy.io import matlab

    if matlab.matfile_version(path)[0] == 2:
        with require("h5py", "matlab", "MATLAB 7.3").File(path, "r") as file:
            return dict(_walk_matlab73("", file, options))
    options.check_size(*(shape for _, shape, _ in matlab.whosmat(path)))
    variables = matlab.loadmat(path).items()
    return {
        key: x
        for name, value in variables
        if not name.startswith("__")
        for key, x in _walk_matlab5(name, value, options)
    }
