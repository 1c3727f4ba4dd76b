"""The width of a pixel in the specimen or on the sky, where a file states it."""

import math
import re

from nlrd_jax.io.image import Image, Metadata

_MICRONS = {
    "nm": 1e-3,
    "um": 1.0,
    "µm": 1.0,
    "μm": 1.0,
    "\\u00B5m": 1.0,
    "micron": 1.0,
    "microns": 1.0,
    "mm": 1e3,
}


def _ome_length(tiff: Metadata, axis: str) -> tuple[float, str] | None:
    size = re.search(rf'PhysicalSize{axis}="([-+.\deE]+)"', tiff.get("ome") or "")
    unit = re.search(rf'PhysicalSize{axis}Unit="(.*?)"', tiff.get("ome") or "")
    factor = _MICRONS.get(unit[1] if unit else "um")
    return (float(size[1]) * factor, "µm") if size and factor else None


def plane_spacing(image: Image) -> tuple[float, str] | None:
    """The distance between the planes of a stack, and its unit."""
    tiff = image.details.get("tiff", {})
    imagej = tiff.get("imagej") or {}
    factor = _MICRONS.get(imagej.get("zunit", imagej.get("unit", "")))
    return (
        (float(imagej["spacing"]) * factor, "µm")
        if factor and "spacing" in imagej
        else _ome_length(tiff, "Z")
    )


def pixel_size(image: Image) -> tuple[float, str] | None:
    """The width and its unit. A resolution in dots per inch is for printing, and does not count."""
    tiff, header = image.details.get("tiff", {}), image.details.get("fits", {}).get("header", {})
    if size := _ome_length(tiff, "X"):
        return size
    if tiff.get("resolution") and (factor := _MICRONS.get((tiff.get("imagej") or {}).get("unit", ""))):
        return factor / tiff["resolution"][0], "µm"
    if str(header.get("CTYPE1", "")).startswith(("RA", "GLON")):
        turned = math.hypot(header.get("PC1_1", 1), header.get("PC2_1", 0)) * abs(header.get("CDELT1", 0))
        degrees = math.hypot(header.get("CD1_1", 0), header.get("CD2_1", 0)) or turned
        return (3600 * degrees, "arcsec") if degrees else None
    stated = header.get("PIXELSCL", header.get("PIXSCALE"))
    return (float(stated), "arcsec") if isinstance(stated, int | float) else None
