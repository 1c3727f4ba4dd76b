"""Bringing the scales, the coordinates and the companion arrays of a Zarr store to its images' new grid."""

import copy
import re
import warnings
from collections.abc import Mapping, Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np

from nlrd_jax._numerics.grids import Regridding
from nlrd_jax.errors import require
from nlrd_jax.io._formats import ome, zarr_arrays
from nlrd_jax.io._formats.zarr_arrays import Node, axis_names, dimensions, linked, multiscales
from nlrd_jax.io._regrid import moved_transform, nearest
from nlrd_jax.io.image import Image, Metadata, Refusal, Windowed, named_axes

# Attributes that speak of the grid by no convention that is known here.
_OF_THE_GRID = re.compile(r"(?i).*(resolution|pixel_?size|voxel_?size|spacing|transform)s?|res|scale")


def _planar(axes: str) -> tuple[int, ...]:
    return tuple(axes.index(axis) for axis in "YX")


def _vector(level: Metadata, kind: str, count: int) -> list[float]:
    """A level's scale or translation, to be changed in place."""
    for change in zarr_arrays.transforms(level):
        if change["type"] == kind:
            return change[kind]
    return [1.0 * (kind == "scale")] * count


def _move_levels(scales: Metadata, planar: Sequence[int], change: Regridding) -> list[Regridding]:
    """Rewrite the transforms of a pyramid, and say how each level's own grid changes."""
    levels, count = scales["datasets"], len(axis_names(scales))
    if any(x["type"] not in x for level in levels for x in zarr_arrays.transforms(level)):
        raise Refusal("has a transform that is no plain scale or translation, so --scale cannot follow it")
    steps, starts = ([_vector(level, kind, count) for level in levels] for kind in ("scale", "translation"))
    first_step, first_start, last, changes = list(steps[0]), list(starts[0]), planar[-1], []
    for step, start in zip(steps, starts, strict=True):
        centre = Fraction((start[last] - first_start[last]) / first_step[last]).limit_denominator(1000)
        changes.append(change.of_blocks(max(round(step[last] / first_step[last]), 1), centre))
        for axis in planar:
            step[axis] /= float(change.zoom)
            start[axis] = first_start[axis] + (start[axis] - first_start[axis]) / float(change.zoom)
    return changes


def _move_transforms(attributes: Metadata, change: Regridding) -> list[str]:
    """Rewrite the affine maps of GDAL, rioxarray and GeoZarr, and give their names."""
    moved = []
    if "GeoTransform" in attributes:
        c, a, b, f, d, e = map(float, str(attributes["GeoTransform"]).split())
        a, b, c, d, e, f = moved_transform([a, b, c, d, e, f], change)
        attributes["GeoTransform"], moved = " ".join(map(repr, (c, a, b, f, d, e))), ["GeoTransform"]
    for key in ("transform", "spatial:transform", "proj:transform"):
        if isinstance(matrix := attributes.get(key), list) and len(matrix) in (6, 9):
            attributes[key] = moved_transform(matrix[:6], change) + matrix[6:]
            moved.append(key)
    for key in ("spatial:shape", "proj:shape"):
        if key in attributes:
            attributes[key] = [change.length(n) for n in attributes[key]]
    return moved


def _coordinates(
    name: str, old: Node, axes: tuple[int, ...], change: Regridding, is_bounds: bool
) -> np.ndarray:
    values, gaps = np.asarray(old[...], float), zarr_arrays.markers(old, False)
    values[np.isin(values, gaps)] = np.nan
    is_longitude = name.lower().startswith("lon") or "east" in str(old.attrs.get("units")).lower()
    is_longitude = is_longitude and "scale_factor" not in old.attrs and not np.any(np.abs(values) > 360)
    moved = change.interpolated(values, axes, 360 if is_longitude else None)
    if is_bounds:
        middle = moved.mean(-1, keepdims=True)
        moved = middle + (moved - middle) / float(change.zoom)
    return np.where(np.isnan(moved), next(iter(gaps), np.nan), moved)


def grid_dimensions(source: Path, images: Mapping[Path, Image]) -> set[str]:
    """The names of the dimensions that change, or a refusal if the images disagree on them."""
    named = [(dimensions(zarr_arrays.opened(source / path)) or (), x.axes) for path, x in images.items()]
    changed = {names[axis] for names, axes in named if names for axis in _planar(axes)}
    for names, axes in named:
        if mixed := [
            name for name, axis in zip(names, axes, strict=False) if name in changed and axis not in "YX"
        ]:
            raise Refusal(
                f"has arrays in which {mixed[0]} is a side of the picture, and others in which it is not, so "
                "--scale cannot keep them together; save the images in a store of their own"
            )
    return changed


def follow(source: Path, target: Path, images: Mapping[Path, Image], done: set[Path]) -> None:
    """Finish `target`, a copy of `source` in which the arrays that are `done` have their new pixels."""
    change: Regridding = next(iter(images.values())).details["regridding"]
    names, nodes = grid_dimensions(source, images), dict(zarr_arrays.walk(zarr_arrays.opened(source)))
    levels: dict[Path, tuple[tuple[int, ...], Regridding]] = {}
    stale, zarr = set(), require("zarr", "scale", "Zarr")
    for path, node in nodes.items():
        attributes = copy.deepcopy(dict(node.attrs))
        for scales in multiscales(attributes):
            paths = [path / level["path"] for level in scales["datasets"]]
            planar = _planar(named_axes(axis_names(scales), nodes[paths[0]].shape))
            changes = _move_levels(scales, planar, change)
            levels |= {level: (planar, own) for level, own in zip(paths, changes, strict=True)}
        stale |= set(filter(_OF_THE_GRID.fullmatch, attributes)) - set(_move_transforms(attributes, change))
        if path in images and "nlrd" in attributes:
            attributes["nlrd"] |= {"dpi": images[path].dpi, "geo": images[path].details.get("geo")}
        if attributes != dict(node.attrs):
            options = {"use_consolidated": False} if hasattr(node, "members") else {}
            zarr.open(target / path, mode="r+", **options).attrs.update(attributes)
    # A level in a group of its own has its coordinates beside it.
    by_folder = {path.parent: own for path, (_, own) in reversed(levels.items())}
    bounds, coordinates = (linked(list(nodes.values()), key) for key in ("bounds", "coordinates"))
    for path, old in nodes.items():
        if path in done or hasattr(old, "members"):
            continue
        axes = tuple(axis for axis, name in enumerate(dimensions(old) or ()) if name in names)
        axes, own = levels.get(path, (axes, by_folder.get(path.parent, change)))
        if axes:
            values: np.ndarray | Windowed = nearest(old, axes, own)
            if path.name in (*names, *bounds, *coordinates) and old.dtype.kind in "iuf":
                values = _coordinates(path.name, old, axes, own, path.name in bounds)
            zarr_arrays.fill(zarr_arrays.emptied(target / path, values.dtype, values.shape), values)
    for side in target.glob("OME/*.ome.xml"):
        xml = side.read_text("utf-8")
        side.write_text(ome.regridded(xml, change), "utf-8")
        stale |= {"OME regions"} if "<ROI" in xml else set()
    if stale:
        warnings.warn(
            f"--scale leaves these attributes, which may be of the old grid: {', '.join(sorted(stale))}",
            stacklevel=2,
        )
