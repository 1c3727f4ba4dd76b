"""The arrays and groups of a local Zarr store."""

import base64
import math
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from nlrd_jax.errors import require
from nlrd_jax.io._checking import strips
from nlrd_jax.io._pixel_size import MICRONS
from nlrd_jax.io.image import Metadata, Windowed

# An array or a group. Zarr need not be installed, so no type can name them.
Node: TypeAlias = Any


def opened(path: Path, mode: str = "r") -> Node:
    zarr = require("zarr", "scale", "Zarr")
    return zarr.open(zarr.storage.LocalStore(path, read_only=mode == "r"), mode=mode)


def walk(node: Node, path: Path = Path()) -> Iterator[tuple[Path, Node]]:
    """A node and all within it, each with its path."""
    yield path, node
    for name, member in sorted(node.members()) if hasattr(node, "members") else ():
        yield from walk(member, path / name)


def multiscales(attributes: Metadata) -> list[Metadata]:
    return attributes.get("ome", attributes).get("multiscales", [])


def transforms(owner: Metadata) -> list[Metadata]:
    """The coordinate transformations of a level or a pyramid. From version 0.6 they may be a sequence."""
    return [
        step for x in owner.get("coordinateTransformations", []) for step in x.get("transformations", [x])
    ]


def _axes(scales: Metadata) -> list[Metadata]:
    if systems := scales.get("coordinateSystems"):
        (first, *_) = scales["datasets"][0].get("coordinateTransformations") or [{}]
        name = output.get("name") if isinstance(output := first.get("output"), dict) else output
        return next((x for x in systems if x["name"] == name), systems[0])["axes"]  # type: ignore[no-any-return]
    # Before version 0.3 there were always these five axes.
    return [axis if isinstance(axis, dict) else {"name": axis} for axis in scales.get("axes", "tczyx")]


def axis_names(scales: Metadata) -> list[str]:
    return [axis["name"] for axis in _axes(scales)]


def voxel(scales: Metadata) -> list[float | None]:
    """The length in µm of a step along each axis of the first level, where a unit is stated."""
    # From version 0.6, the pyramid's own transformations lead on to other systems.
    steps = transforms(scales["datasets"][0]) + transforms(scales) * ("coordinateSystems" not in scales)
    factors = [step["scale"] for step in steps if "scale" in step]
    units = [MICRONS.get(axis.get("unit", "")) if factors else None for axis in _axes(scales)]
    return [unit and unit * math.prod(x[i] for x in factors) for i, unit in enumerate(units)]


def dimensions(array: Node) -> Sequence[str] | None:
    return getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")


def linked(nodes: Sequence[Node], *keys: str) -> list[str]:
    """The names of the arrays to which these attributes of the CF conventions point."""
    return " ".join(str(node.attrs.get(key, "")) for node in nodes for key in keys).split()


def markers(array: Node, is_ome: bool) -> list[float]:
    """The values that stand for no data, by the CF conventions and by Zarr's own."""
    stated = [
        x for key in ("_FillValue", "missing_value") for x in np.ravel(array.attrs.get(key, [])).tolist()
    ]
    fill = array.metadata.fill_value
    # Zarr's default of 0 is an ordinary value, but in version 2 xarray sets one only to mark gaps.
    if fill is not None and (fill != 0 or ("_ARRAY_DIMENSIONS" in array.attrs and not is_ome)):
        stated.append(fill)

    def number(value: float | str) -> float:
        is_packed = isinstance(value, str) and value.endswith("=")
        return struct.unpack("<d", base64.b64decode(str(value)))[0] if is_packed else float(value)

    return [number(value) for value in stated if value is not None]


def fill(array: Node, pixels: np.ndarray | Windowed) -> None:
    for index in strips(array.shape, array.shards or array.chunks):
        array[index] = pixels[index]


def emptied(path: Path, dtype: np.dtype, shape: Sequence[int]) -> Node:
    """The array at `path`, made anew if it must hold another type or shape."""
    zarr, array = require("zarr", "scale", "Zarr"), opened(path, "r+")
    is_same_type = array.dtype == dtype or (dtype.kind in "iuf" and array.dtype.newbyteorder("=") == dtype)
    if is_same_type and array.shape == tuple(shape):
        return array
    attributes, version = dict(array.attrs), array.metadata.zarr_format
    if version == 3 and dtype.kind == "f" and isinstance(attributes.get("_FillValue"), int):
        attributes["_FillValue"] = base64.b64encode(struct.pack("<d", attributes["_FillValue"])).decode()
    return zarr.create_array(
        path,
        shape=tuple(shape),
        dtype=dtype,
        chunks=array.chunks,
        shards=array.shards,
        fill_value=array.metadata.fill_value,
        zarr_format=version,
        attributes=attributes,
        dimension_names=getattr(array.metadata, "dimension_names", None),
        chunk_key_encoding=array.metadata.chunk_key_encoding
        if version == 3
        else {"name": "v2", "separator": array.metadata.dimension_separator},
        overwrite=True,
    )
