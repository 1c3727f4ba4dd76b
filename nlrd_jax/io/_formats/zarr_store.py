"""Zarr, in a local folder: a plain array, an xarray data set, or an OME-Zarr image with its pyramid."""

import base64
import contextlib
import copy
import dataclasses
import functools
import math
import shutil
import struct
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nlrd_jax.errors import require
from nlrd_jax.io._checking import strips
from nlrd_jax.io._regrid import zoomed, zoomed_transform
from nlrd_jax.io.image import Image, Index, Metadata, ReadOptions, Refusal, Windowed, named_axes

_DESCRIBED = ("axes", "alpha", "premultiplied", "colour", "nodata", "white", "dpi")
_METADATA_FILES = ("zarr.json", ".zarray", ".zattrs")
_CHUNK = 512


@dataclasses.dataclass(frozen=True)
class _Origin:
    """An image's store, the path of its array there, and those of that array's smaller copies."""

    store: Path
    array: str
    pyramid: tuple[str, ...] = ()


def _open(path: Path, mode: str = "r") -> Any:
    zarr = require("zarr", "scale", "Zarr")
    return zarr.open(zarr.storage.LocalStore(path, read_only=mode == "r"), mode=mode)


def window(path: Path, index: Index) -> np.ndarray:
    """Part of the array at `path`."""
    return np.asarray(_open(path)[index])


def _multiscales(group: Any) -> list[Metadata]:
    return group.attrs.get("ome", group.attrs).get("multiscales", [])


def _dimensions(array: Any) -> Sequence[str] | None:
    return getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")


def _pictures(store: Path, node: Any, prefix: str = "") -> list[tuple[_Origin, Sequence[str] | None]]:
    """The arrays that are images, with the names of their axes if the group gives them."""
    if not hasattr(node, "arrays"):
        return [(_Origin(store, ""), None)]
    found: list[tuple[_Origin, Sequence[str] | None]] = []
    for scales in _multiscales(node):
        first, *rest = (prefix + level["path"] for level in scales["datasets"])
        # Before version 0.3 there were always these five axes.
        names = [axis["name"] if isinstance(axis, dict) else axis for axis in scales.get("axes", "tczyx")]
        found.append((_Origin(store, first, tuple(rest)), names))
    if found:
        return found
    arrays = dict(sorted(node.arrays()))
    links = ("coordinates", "bounds", "ancillary_variables")
    auxiliary = " ".join(str(x.attrs.get(key, "")) for x in (node, *arrays.values()) for key in links).split()
    for name, array in arrays.items():
        is_flags = "flag_meanings" in array.attrs or array.dtype.kind not in "iuf"
        if array.ndim > 1 and name not in auxiliary and not is_flags:
            found.append((_Origin(store, prefix + name), None))
    return found + [
        x for name, group in sorted(node.groups()) for x in _pictures(store, group, f"{prefix}{name}/")
    ]


def _markers(array: Any, is_ome: bool) -> list[float]:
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


def _gaps(path: Path, markers: list[float], limits: Sequence[float], index: Index) -> np.ndarray:
    values = window(path, index)
    return (
        np.isin(values, np.array(markers).astype(values.dtype)) | (values < limits[0]) | (values > limits[1])
    )


def _image(origin: _Origin, names: Sequence[str] | None, options: ReadOptions) -> Image:
    path = origin.store / origin.array
    array = _open(path)
    options.check_size(array.chunks)
    attributes, dtype = dict(array.attrs), np.dtype(array.dtype)
    described = attributes.pop("nlrd", {})
    markers = [x for x in _markers(array, names is not None) if not np.isnan(x)]
    fields: Metadata = {
        "axes": named_axes(names or _dimensions(array), array.shape),
        "nodata": next(iter(markers), None),
    }
    fields |= {field: described[field] for field in _DESCRIBED if described.get(field) is not None}
    if isinstance(fields["nodata"], str):
        fields["nodata"] = float(fields["nodata"])
    ends = attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)
    limits = attributes.get("valid_range", ends)
    if len(set(markers)) > 1 or np.isfinite(limits).any():
        fields["missing"] = Windowed(
            array.shape, np.dtype(bool), functools.partial(_gaps, path, markers, limits)
        )
    holds = ["Zarr attributes"] * bool(attributes) + ["Zarr group's coordinates and scales"] * bool(
        origin.array
    )
    details = {"zarr": attributes, "zarr_origin": origin, "holds": holds + described.get("holds", [])}
    details |= {"geo": described["geo"]} if described.get("geo") else {}
    pixels = Windowed(array.shape, dtype, functools.partial(window, path))
    return Image(pixels, details=details, name=origin.array or "1", **fields)


def read(path: Path, options: ReadOptions) -> list[Image]:
    if any("pickle" in metadata.read_text() for metadata in path.rglob(".zarray")):
        raise Refusal("holds pickled Python objects, which are never loaded; save a plain array of numbers")
    store = path.absolute()
    pictures = _pictures(store, _open(store))
    if any(
        ".." in Path(name).parts or Path(name).is_absolute()
        for x, _ in pictures
        for name in (x.array, *x.pyramid)
    ):
        raise Refusal("names an array outside itself; export it again")
    images = [_image(origin, names, options) for origin, names in pictures]
    options.check_size(*(image.pixels.shape for image in images))
    return images


def _fill(array: Any, pixels: np.ndarray | Windowed) -> None:
    for index in strips(array.shape, array.shards or array.chunks):
        array[index] = pixels[index]


def _shrunk(larger: Any, shape: Sequence[int], nodata: float | None, index: tuple[slice, ...]) -> np.ndarray:
    """Part of a pyramid's level: the means of the blocks of the level above."""
    edges = []
    for span, n, m in zip(index, larger.shape, shape, strict=True):
        factor = round(n / m)
        step = factor if m in (n // factor, -(-n // factor)) else n / m
        edges.append(np.minimum(np.arange(span.start, span.stop + 1) * step, n).astype(int))
    values = larger[tuple(slice(int(e[0]), int(e[-1])) for e in edges)].astype(float)
    known = np.isfinite(values) & (values != nodata)
    sums = [np.where(known, values, 0), known.astype(float)]
    for axis, e in enumerate(edges):
        sums = [np.add.reduceat(x, e[:-1] - e[0], axis) for x in sums]
    means = np.where(sums[1] > 0, sums[0] / np.maximum(sums[1], 1), np.nan if nodata is None else nodata)
    return means if larger.dtype.kind == "f" else np.rint(means)


def _emptied(path: Path, dtype: np.dtype, shape: Sequence[int]) -> Any:
    """The array whose metadata alone is at `path`, made anew if it must hold another type or shape."""
    zarr, array = require("zarr", "scale", "Zarr"), _open(path, "r+")
    if np.dtype(array.dtype).newbyteorder("=") == dtype and array.shape == tuple(shape):
        return array
    attributes, version = dict(array.attrs), array.metadata.zarr_format
    if version == 3 and isinstance(attributes.get("_FillValue"), int):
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


def _zoomed_shape(shape: Sequence[int], image: Image) -> tuple[int, ...]:
    zoom = image.details.get("zoom", 1)
    return tuple(
        math.ceil(n * zoom) if axis in "YX" else n for n, axis in zip(shape, image.axes, strict=True)
    )


def _follow_zoom(store: Path, image: Image) -> None:
    """Bring the scales, the coordinates and the companion arrays of an image's group to its new grid."""
    from scipy.interpolate import make_interp_spline

    origin, zoom = image.details["zarr_origin"], image.details["zoom"]
    planar, folder = [image.axes.index(axis) for axis in "YX"], (store / origin.array).parent
    group = require("zarr", "scale", "Zarr").open_group(folder, mode="r+", use_consolidated=False)
    attributes = copy.deepcopy(dict(group.attrs))
    for scales in attributes.get("ome", attributes).get("multiscales", []):
        for level in scales["datasets"]:
            for change in (x for x in level.get("coordinateTransformations", []) if x["type"] == "scale"):
                change["scale"] = [
                    x / zoom if axis in planar else x for axis, x in enumerate(change["scale"])
                ]
    group.attrs.update(attributes)
    dimensions = _dimensions(_open(origin.store / origin.array))
    names = {dimensions[axis] for axis in planar} if dimensions and not _multiscales(group) else set()
    for name, array in list(group.arrays()):
        old = _open(origin.store / folder.relative_to(store) / name)
        if names and "GeoTransform" in old.attrs:
            c, a, b, f, d, e = map(float, str(old.attrs["GeoTransform"]).split())
            a, b, c, d, e, f = zoomed_transform([a, b, c, d, e, f], float(zoom))
            array.attrs["GeoTransform"] = " ".join(map(repr, (c, a, b, f, d, e)))
        axes = tuple(axis for axis, dimension in enumerate(_dimensions(old) or ()) if dimension in names)
        if axes and array.shape == old.shape:
            values: Any = zoomed(old, axes, zoom)
            if name in names and old.shape[0] > 1:
                line = make_interp_spline(np.arange(old.shape[0]), old[:], k=1)
                values = line(np.arange(values.shape[0]) / float(zoom))
            _fill(_emptied(folder / name, values.dtype, values.shape), values)


def _write_like_source(path: Path, images: Sequence[Image]) -> None:
    origins = [image.details["zarr_origin"] for image in images]
    store = origins[0].store
    replaced = {store / name for origin in origins for name in (origin.array, *origin.pyramid)}

    def old_chunks(folder: str, names: list[str]) -> list[str]:
        return [name for name in names if name not in _METADATA_FILES] if Path(folder) in replaced else []

    shutil.copytree(store, path, ignore=old_chunks, copy_function=shutil.copyfile)
    for folder in (path, *filter(Path.is_dir, path.rglob("*"))):
        folder.chmod(folder.stat().st_mode | 0o700)  # the source may be read-only
    for image, origin in zip(images, origins, strict=True):
        larger = _emptied(path / origin.array, image.pixels.dtype, image.pixels.shape)
        _fill(larger, image.pixels)
        for name in origin.pyramid:
            level = _emptied(path / name, image.pixels.dtype, _zoomed_shape(_open(store / name).shape, image))
            means = functools.partial(_shrunk, larger, level.shape, image.nodata)
            _fill(level, Windowed(level.shape, image.pixels.dtype, means))
            larger = level
    zoomed_groups = {
        (path / x.array).parent: image
        for x, image in zip(origins, images, strict=True)
        if x.array and "zoom" in image.details
    }
    for image in zoomed_groups.values():
        _follow_zoom(path, image)
    if getattr(_open(store).metadata, "consolidated_metadata", None) is not None:
        # Zarr warns that version 3 has not yet standardised what the source already uses.
        with warnings.catch_warnings(action="ignore"):
            require("zarr", "scale", "Zarr").consolidate_metadata(path)


def _has_its_source(images: Sequence[Image]) -> bool:
    """Whether these are still the images of one store, in their shapes."""
    with contextlib.suppress(KeyError, OSError, ValueError):
        origins = [image.details["zarr_origin"] for image in images]
        store = origins[0].store
        return origins == [origin for origin, _ in _pictures(store, _open(store))] and all(
            _zoomed_shape(_open(store / origin.array).shape, image) == image.pixels.shape
            for origin, image in zip(origins, images, strict=True)
        )
    return False


def write(path: Path, images: Sequence[Image]) -> None:
    if any(image.valid is not None for image in images):
        raise Refusal("cannot hold the source's separate mask; write a .tif instead")
    if _has_its_source(images):
        return _write_like_source(path, images)
    zarr = require("zarr", "scale", "Zarr")
    if len(images) > 1:
        zarr.create_group(path)
    for number, image in enumerate(images):
        described = {field: getattr(image, field) for field in _DESCRIBED}
        described["nodata"] = None if image.nodata is None else repr(float(image.nodata))  # JSON has no NaN
        if geo := image.details.get("geo"):
            described |= {"geo": geo, "holds": geo.get("holds", [])}
        sides = zip(image.axes, image.pixels.shape, strict=True)
        array = zarr.create_array(
            path / f"{number:04}" if len(images) > 1 else path,
            shape=image.pixels.shape,
            dtype=image.pixels.dtype,
            chunks=tuple(min(n, _CHUNK) if axis in "YXS" else 1 for axis, n in sides),
            attributes=image.details.get("zarr", {}) | {"nlrd": described},
        )
        _fill(array, image.pixels)
