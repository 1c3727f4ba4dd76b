"""An image on a finer or a coarser grid, with what its file says of place and size made true of that grid."""

import functools
import struct
import warnings
from fractions import Fraction

import numpy as np

from nlrd_jax._numerics.grids import Regridding
from nlrd_jax.io._formats import fits_grid, ome
from nlrd_jax.io.image import Image, Index, Metadata, Windowed


def _picked(source: np.ndarray | Windowed, sources: dict[int, np.ndarray], index: Index) -> np.ndarray:
    where, picks = list(index), []
    for axis, all_places in sources.items():
        places = all_places[index[axis]]
        where[axis] = slice(int(places[0]), int(places[-1]) + 1)
        picks.append((sum(isinstance(part, slice) for part in index[:axis]), places - places[0]))
    part = np.asarray(source[tuple(where)])
    for axis, places in picks:
        part = part.take(places, axis)
    return part


def nearest(array: np.ndarray | Windowed, axes: tuple[int, ...], change: Regridding) -> Windowed:
    """The nearest values of an array, read as they are asked for."""
    sources = {axis: change.sources(array.shape[axis]) for axis in axes}
    shape = tuple(len(sources[axis]) if axis in axes else n for axis, n in enumerate(array.shape))
    return Windowed(shape, np.dtype(array.dtype), functools.partial(_picked, array, sources))


def moved_transform(transform: list[float], change: Regridding, centre: float = 0.5) -> list[float]:
    """An affine map `(a, b, c, d, e, f)` from a grid on which the first pixel's centre is at `centre`."""
    (a, b, c, d, e, f), zoom, shift = transform, float(change.zoom), change.old_place(-centre) + centre
    return [a / zoom, b / zoom, c + (a + b) * shift, d / zoom, e / zoom, f + (d + e) * shift]


def _geo(geo: Metadata, change: Regridding) -> Metadata:
    centre, rpcs = 0 if geo["tags"][0].get("AREA_OR_POINT") == "Point" else 0.5, geo["rpcs"]
    points = [
        p | {key: change.new_place(p[key] - centre) + centre for key in ("row", "col")} for p in geo["gcps"]
    ]
    for axis in ("line", "samp") if rpcs else ():
        rpcs = rpcs | {f"{axis}_off": change.new_place(rpcs[f"{axis}_off"])}
        rpcs[f"{axis}_scale"] *= float(change.zoom)
    transform = geo["transform"] and moved_transform(geo["transform"], change)
    return geo | {"transform": transform, "gcps": points, "rpcs": rpcs}


def _tiff(tiff: Metadata, change: Regridding) -> Metadata:
    zoom = float(change.zoom)
    tiff = tiff | {"resolution": tiff["resolution"] and tuple(float(x * zoom) for x in tiff["resolution"])}
    if tiff["ome"]:
        tiff["ome"] = ome.regridded(tiff["ome"], change)
    # ImageJ counts from the first pixel's corner.
    for key in {"xorigin", "yorigin"} & set(tiff["imagej"] or ()):
        tiff["imagej"] = tiff["imagej"] | {key: change.new_place(tiff["imagej"][key] - 0.5) + 0.5}
    return tiff


def _png(chunks: list[tuple[bytes, bytes]], change: Regridding) -> list[tuple[bytes, bytes]]:
    """The size of a pixel in the scene, and the picture's place on its page if that is in pixels."""

    def moved(kind: bytes, body: bytes) -> bytes:
        if kind == b"sCAL":
            return body[:1] + b"\0".join(
                b"%r" % (float(x) / float(change.zoom)) for x in body[1:].split(b"\0")
            )
        if kind == b"oFFs" and body[8:] == b"\0":
            return struct.pack(">iix", *(round(x * change.zoom) for x in struct.unpack(">iix", body)))
        return body

    return [(kind, moved(kind, body)) for kind, body in chunks]


def _voxel(sides: dict[str, float], change: Regridding) -> dict[str, float]:
    return {axis: side / float(change.zoom) if axis in "YX" else side for axis, side in sides.items()}


def _pixels(image: Image, axes: tuple[int, ...], change: Regridding) -> np.ndarray | Windowed:
    """The nearest values, but for a soft outline in the alpha of a picture that is in memory."""
    pixels = nearest(image.pixels, axes, change)
    if image.alpha is None or change.zoom < 1 or not isinstance(image.pixels, np.ndarray):
        return pixels
    index = tuple(slice(image.alpha, image.alpha + 1) if x == "S" else slice(None) for x in image.axes)
    whole = pixels[(slice(None),) * len(image.axes)]
    whole[index] = change.opacity(image.pixels[index], axes)
    return whole


def _world_files(sides: dict[str, bytes]) -> list[str]:
    return [ending for ending in sides if ending.lower().endswith(("w", ".wld"))]


def _sides(sides: dict[str, bytes], change: Regridding) -> dict[str, bytes]:
    kept = {ending: data for ending, data in sides.items() if ending.lower().endswith(".prj")}
    for ending in _world_files(sides):
        try:
            a, d, b, e, c, f = map(float, sides[ending].replace(b",", b".").split()[:6])
        except ValueError:
            continue  # It is then named as stale.
        a, b, c, d, e, f = moved_transform([a, b, c, d, e, f], change, centre=0)
        kept[ending] = "".join(f"{x!r}\n" for x in (a, d, b, e, c, f)).encode()
    return kept


def regridding_of(image: Image, zoom: Fraction) -> Regridding:
    """A file that says where its pixels lie keeps the first one's centre. Any other keeps its edges."""
    details, geo = image.details, image.details.get("geo") or {}
    records_place = (
        any(geo.get(key) for key in ("transform", "gcps", "rpcs"))
        or _world_files(details.get("sides") or {})
        or ("fits" in details and fits_grid.records_place(details["fits"]["header"]))
        or ("zarr_origin" in details and details["zarr_origin"].array)
    )
    return Regridding.of(zoom, holds_edges=not records_place)


def regridded(image: Image, change: Regridding) -> Image:
    """The image on the new grid. Its pixels are the nearest of the old."""
    if change.zoom == 1:
        return image
    if "Y" not in image.axes:
        raise ValueError("--scale is for pictures, and this is a signal; use physics.Downsample in Python")
    axes = image.axes.index("Y"), image.axes.index("X")
    details: Metadata = image.details | {"regridding": change}
    for name, move in (("geo", _geo), ("sides", _sides), ("tiff", _tiff), ("png", _png), ("voxel", _voxel)):
        if details.get(name):
            details[name] = move(details[name], change)
    stale = sorted(set(image.details.get("sides", ())) - set(details.get("sides", ())))
    if "tiff" in details:
        stale += [name for name in ("ROI", "Overlays") if name in (details["tiff"]["imagej"] or ())]
        stale += ["OME regions"] * ("<ROI" in (details["tiff"]["ome"] or ""))
    if "fits" in details:
        header = fits_grid.regridded_header(details["fits"]["header"], change)
        details["fits"] = details["fits"] | {"header": header}
        stale += fits_grid.stale_cards(header)
        stale += [name for name in details["holds"] if name == "other FITS extensions"]
    if stale:
        warnings.warn(
            f"--scale does not move these to the new grid: {', '.join(stale)}; remake them", stacklevel=2
        )
    return image.replace(
        pixels=_pixels(image, axes, change),
        missing=None if image.missing is None else nearest(image.missing, axes, change),
        valid=None if image.valid is None else nearest(image.valid, (0, 1), change),
        dpi=image.dpi and (float(image.dpi[0] * change.zoom), float(image.dpi[1] * change.zoom)),
        details=details,
    )
