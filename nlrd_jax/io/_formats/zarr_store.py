"""Zarr, in a local folder: a plain array, an xarray data set, or an OME-Zarr image with its pyramid."""

import contextlib
import dataclasses
import functools
import shutil
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nlrd_jax._numerics.grids import Regridding
from nlrd_jax.errors import require
from nlrd_jax.io._formats import zarr_arrays, zarr_grid
from nlrd_jax.io._formats.zarr_arrays import Node, axis_names, dimensions, linked, multiscales, opened
from nlrd_jax.io.image import Image, Index, Metadata, ReadOptions, Refusal, Windowed, named_axes

_DESCRIBED = ("axes", "alpha", "premultiplied", "colour", "nodata", "white", "dpi")
_METADATA_FILES = ("zarr.json", ".zarray", ".zattrs")
_CHUNK = 512


@dataclasses.dataclass(frozen=True)
class _Origin:
    """An image's store, the path of its array there, those of that array's smaller copies, and its µm."""

    store: Path
    array: str
    pyramid: tuple[str, ...] = ()
    voxel: tuple[float | None, ...] = ()


def window(path: Path, index: Index) -> np.ndarray:
    """Part of the array at `path`."""
    return np.asarray(opened(path)[index])


def _pictures(store: Path, node: Node, prefix: str = "") -> list[tuple[_Origin, Sequence[str] | None]]:
    """The arrays that are images, with the names of their axes if the group gives them."""
    if not hasattr(node, "arrays"):
        return [(_Origin(store, ""), None)]
    found: list[tuple[_Origin, Sequence[str] | None]] = []
    for scales in multiscales(dict(node.attrs)):
        first, *rest = (prefix + level["path"] for level in scales["datasets"])
        found.append(
            (_Origin(store, first, tuple(rest), tuple(zarr_arrays.voxel(scales))), axis_names(scales))
        )
    if found:
        return found
    arrays = dict(sorted(node.arrays()))
    auxiliary = linked([node, *arrays.values()], "coordinates", "bounds", "ancillary_variables")
    for name, array in arrays.items():
        is_flags = "flag_meanings" in array.attrs or array.dtype.kind not in "iuf"
        if array.ndim > 1 and name not in auxiliary and not is_flags:
            found.append((_Origin(store, prefix + name), None))
    return found + [
        x for name, group in sorted(node.groups()) for x in _pictures(store, group, f"{prefix}{name}/")
    ]


def _gaps(path: Path, markers: list[float], limits: Sequence[float], index: Index) -> np.ndarray:
    values = window(path, index)
    return (
        np.isin(values, np.array(markers).astype(values.dtype)) | (values < limits[0]) | (values > limits[1])
    )


def _image(origin: _Origin, names: Sequence[str] | None, options: ReadOptions) -> Image:
    path = origin.store / origin.array
    array = opened(path)
    options.check_size(array.chunks)
    attributes, dtype = dict(array.attrs), np.dtype(array.dtype)
    described = attributes.pop("nlrd", {})
    markers = [x for x in zarr_arrays.markers(array, names is not None) if not np.isnan(x)]
    fields: Metadata = {
        "axes": named_axes(names or dimensions(array), array.shape),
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
    details["voxel"] = {axis: x for axis, x in zip(fields["axes"], origin.voxel, strict=False) if x}
    details |= {"geo": described["geo"]} if described.get("geo") else {}
    pixels = Windowed(array.shape, dtype, functools.partial(window, path))
    return Image(pixels, details=details, name=origin.array or "1", **fields)


def read(path: Path, options: ReadOptions) -> list[Image]:
    if any("pickle" in metadata.read_text() for metadata in path.rglob(".zarray")):
        raise Refusal("holds pickled Python objects, which are never loaded; save a plain array of numbers")
    store = path.absolute()
    pictures = _pictures(store, opened(store))
    if any(
        ".." in Path(name).parts or Path(name).is_absolute()
        for x, _ in pictures
        for name in (x.array, *x.pyramid)
    ):
        raise Refusal("names an array outside itself; export it again")
    images = [_image(origin, names, options) for origin, names in pictures]
    options.check_size(*(image.pixels.shape for image in images))
    return images


def _shrunk(larger: Node, shape: Sequence[int], nodata: float | None, index: tuple[slice, ...]) -> np.ndarray:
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


def _new_shape(shape: Sequence[int], image: Image) -> tuple[int, ...]:
    change = image.details.get("regridding", Regridding())
    return tuple(change.length(n) if axis in "YX" else n for n, axis in zip(shape, image.axes, strict=True))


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
        larger = zarr_arrays.emptied(path / origin.array, image.pixels.dtype, image.pixels.shape)
        zarr_arrays.fill(larger, image.pixels)
        for name in origin.pyramid:
            level = zarr_arrays.emptied(
                path / name, image.pixels.dtype, _new_shape(opened(store / name).shape, image)
            )
            means = functools.partial(_shrunk, larger, level.shape, image.nodata)
            zarr_arrays.fill(level, Windowed(level.shape, image.pixels.dtype, means))
            larger = level
    if "regridding" in images[0].details:
        by_path = {Path(origin.array): image for origin, image in zip(origins, images, strict=True)}
        zarr_grid.follow(store, path, by_path, {name.relative_to(store) for name in replaced})
    if getattr(opened(store).metadata, "consolidated_metadata", None) is not None:
        # Zarr warns that version 3 has not yet standardised what the source already uses.
        with warnings.catch_warnings(action="ignore"):
            require("zarr", "scale", "Zarr").consolidate_metadata(path)


def _has_its_source(images: Sequence[Image]) -> bool:
    """Whether these are still the images of one store, in their shapes."""
    with contextlib.suppress(KeyError, OSError, ValueError):
        origins = [image.details["zarr_origin"] for image in images]
        store = origins[0].store
        return origins == [origin for origin, _ in _pictures(store, opened(store))] and all(
            _new_shape(opened(store / origin.array).shape, image) == image.pixels.shape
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
        zarr_arrays.fill(array, image.pixels)
