"""An image on a finer or a coarser grid, with what its file says of place and size made true of that grid.

The first pixel's centre stays where it is, as it does under `[::n, ::n]`.
"""

import functools
import math
import re
import warnings
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from nlrd_jax.io.image import Image, Index, Metadata, Windowed

if TYPE_CHECKING:
    from astropy.io.fits import Header


def _nearest(
    source: np.ndarray | Windowed, axes: tuple[int, ...], zoom: Fraction, shape: tuple[int, ...], index: Index
) -> np.ndarray:
    where, picks = list(index), []
    for axis in axes:
        places = np.arange(shape[axis])[index[axis]] * zoom.denominator // zoom.numerator
        where[axis] = slice(int(places[0]), int(places[-1]) + 1)
        picks.append((sum(isinstance(part, slice) for part in index[:axis]), places - places[0]))
    part = np.asarray(source[tuple(where)])
    for axis, places in picks:
        part = part.take(places, axis)
    return part


def zoomed(array: np.ndarray | Windowed, axes: tuple[int, ...], zoom: Fraction) -> Windowed:
    """The nearest values of an array, read as they are asked for."""
    shape = tuple(math.ceil(n * zoom) if axis in axes else n for axis, n in enumerate(array.shape))
    return Windowed(shape, np.dtype(array.dtype), functools.partial(_nearest, array, axes, zoom, shape))


def zoomed_transform(transform: list[float], zoom: float) -> list[float]:
    """An affine map from the corners of pixels, as `(a, b, c, d, e, f)`."""
    (a, b, c, d, e, f), shift = transform, 0.5 - 0.5 / zoom
    return [a / zoom, b / zoom, c + (a + b) * shift, d / zoom, e / zoom, f + (d + e) * shift]


def _geo(geo: Metadata, zoom: float) -> Metadata:
    centre = 0 if geo["tags"][0].get("AREA_OR_POINT") == "Point" else 0.5
    points = [p | {key: (p[key] - centre) * zoom + centre for key in ("row", "col")} for p in geo["gcps"]]
    scaled = ("line_off", "line_scale", "samp_off", "samp_scale")
    return geo | {
        "transform": geo["transform"] and zoomed_transform(geo["transform"], zoom),
        "gcps": points,
        "rpcs": geo["rpcs"] and geo["rpcs"] | {key: geo["rpcs"][key] * zoom for key in scaled},
    }


def _header(header: "Header", zoom: float) -> "Header":
    if any(re.match("CPDIS|CQDIS|D2IM|PLTRAH", key) for key in header):
        raise ValueError("its WCS has distortion tables, which cannot follow --scale; reproject it first")
    header = header.copy()
    for key, value in list(header.items()):
        if isinstance(value, bool) or not isinstance(value, int | float):
            continue
        if re.fullmatch("CRPIX[12][A-Z]?|LTV[12]", key):
            header[key] = (value - 1) * zoom + 1
        elif re.fullmatch(r"CD\d_[12][A-Z]?|CDELT[12][A-Z]?|PIXE?L?SCA?LE?\d?|SECPIX\d?|[XY]PIXSZ", key):
            header[key] = value / zoom
        elif re.fullmatch("LTM[12]_[12]|[AB]_DMAX", key):
            header[key] = value * zoom
        elif powers := re.fullmatch(r"[AB]P?_(\d+)_(\d+)", key):
            header[key] = value * zoom ** (1 - int(powers[1]) - int(powers[2]))
    for key in list(header):
        # The standard's defaults must be written out before they can change.
        if (axis := re.fullmatch("CTYPE([12])([A-Z]?)", key)) is not None:
            header.setdefault(f"CRPIX{axis[1]}{axis[2]}", 1 - zoom)
            if not any(re.fullmatch(rf"CD\d_\d{axis[2]}", other) for other in header):
                header.setdefault(f"CDELT{axis[1]}{axis[2]}", 1 / zoom)
    return header


def _tiff(tiff: Metadata, zoom: Fraction) -> Metadata:
    tiff = tiff | {"resolution": tiff["resolution"] and tuple(float(x * zoom) for x in tiff["resolution"])}
    if tiff["ome"]:
        xml = re.sub(r'(\bSize[XY]=")(\d+)', lambda m: m[1] + str(math.ceil(int(m[2]) * zoom)), tiff["ome"])
        tiff["ome"] = re.sub(r'(\bPhysicalSize[XY]=")([^"]+)', lambda m: m[1] + repr(float(m[2]) / zoom), xml)
    if tiff["imagej"]:
        origins = {key: float(x * zoom) for key, x in tiff["imagej"].items() if key in ("xorigin", "yorigin")}
        tiff["imagej"] = tiff["imagej"] | origins
    return tiff


def _sides(sides: dict[str, bytes], zoom: float) -> dict[str, bytes]:
    """A world file counts from the first pixel's centre, so only its steps change."""
    kept = {ending: data for ending, data in sides.items() if ending.lower().endswith(".prj")}
    for ending in (name for name in sides if name.lower().endswith("w")):
        numbers = [float(word) for word in sides[ending].split()]
        kept[ending] = "".join(f"{x / zoom if i < 4 else x!r}\n" for i, x in enumerate(numbers)).encode()
    return kept


def regridded(image: Image, zoom: Fraction) -> Image:
    """The image with `zoom` times as many rows and columns. Its pixels are the nearest of the old."""
    if zoom == 1:
        return image
    if "Y" not in image.axes:
        raise ValueError("--scale is for pictures, and this is a signal; use physics.Downsample in Python")
    axes = image.axes.index("Y"), image.axes.index("X")
    details: Metadata = image.details | {"zoom": zoom}
    changes: Metadata = {"geo": _geo, "sides": _sides}
    details |= {
        name: change(details[name], float(zoom)) for name, change in changes.items() if details.get(name)
    }
    stale = sorted(set(image.details.get("sides", ())) - set(details.get("sides", ())))
    if "tiff" in details:
        details["tiff"] = _tiff(details["tiff"], zoom)
        stale += [name for name in ("ROI", "Overlays") if name in (details["tiff"]["imagej"] or ())]
    if "fits" in details:
        details["fits"] = details["fits"] | {"header": _header(details["fits"]["header"], float(zoom))}
        stale += [name for name in details["holds"] if name == "other FITS extensions"]
    if stale:
        warnings.warn(
            f"--scale does not move these to the new grid: {', '.join(stale)}; remake them", stacklevel=2
        )
    return image.replace(
        pixels=zoomed(image.pixels, axes, zoom),
        missing=None if image.missing is None else zoomed(image.missing, axes, zoom),
        valid=None if image.valid is None else zoomed(image.valid, (0, 1), zoom),
        dpi=image.dpi and (float(image.dpi[0] * zoom), float(image.dpi[1] * zoom)),
        details=details,
    )
