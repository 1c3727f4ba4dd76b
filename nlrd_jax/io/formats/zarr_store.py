"""Zarr arrays, in a local folder."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from nlrd_jax.errors import require
from nlrd_jax.io.image import Image, Index, ReadOptions, Refusal, Windowed, unnamed_axes

_DESCRIBED = ("axes", "alpha", "premultiplied", "colour", "nodata", "white", "dpi")
_AXIS_NAMES = {"band": "S", "bands": "S", "channel": "C", "c": "C", "z": "Z", "t": "T", "time": "T"}


def open_array(path: Path, mode: str = "r") -> Any:
    """The array at `path`, or the only one in the group there."""
    zarr = require("zarr", "scale", "Zarr")
    for metadata in path.rglob(".zarray"):
        if "pickle" in metadata.read_text():
            raise Refusal(
                "holds pickled Python objects, which are never loaded; save a plain array of numbers"
            )
    node = zarr.open(zarr.storage.LocalStore(path, read_only=mode == "r"), mode=mode)
    if isinstance(node, zarr.Array):
        return node
    arrays = {name: array for name, array in node.arrays() if array.ndim > 1}
    if len(arrays) != 1:
        raise Refusal(f"is a group with the arrays {sorted(arrays)}; give the folder of one of them")
    return arrays.popitem()[1]


def window(path: Path, index: Index) -> np.ndarray:
    """Part of the array at `path`."""
    return np.asarray(open_array(path)[index])


def attributes(image: Image) -> dict[str, Any]:
    """What a store must carry for `read` to describe the image again."""
    described = {field: getattr(image, field) for field in _DESCRIBED}
    described["nodata"] = None if image.nodata is None else repr(float(image.nodata))  # JSON has no NaN
    return image.details.get("zarr", {}) | {"nlrd": described | {"geo": image.details.get("geo")}}


def read(path: Path, options: ReadOptions) -> list[Image]:
    array = open_array(path)
    options.check_size(array.shape)
    options.check_size(array.chunks)
    others = dict(array.attrs)
    described = others.pop("nlrd", {})
    fields = {field: described[field] for field in _DESCRIBED if described.get(field) is not None}
    if "nodata" in fields:
        fields["nodata"] = float(fields["nodata"])
    names = getattr(array.metadata, "dimension_names", None) or others.get("_ARRAY_DIMENSIONS")
    if names and array.ndim > 2 and array.shape[-1] > 4:
        fields.setdefault(
            "axes", "".join(_AXIS_NAMES.get(str(name).lower(), "Q") for name in names[:-2]) + "YX"
        )
    fields.setdefault("axes", unnamed_axes(array.shape))
    details = {"zarr": others} | ({"geo": described["geo"]} if described.get("geo") else {})
    pixels = Windowed(array.shape, np.dtype(array.dtype), functools.partial(window, path.absolute()))
    return [Image(pixels, details=details, **fields)]
