"""The width of a pixel in the specimen or on the sky, where a file states it."""

import math

from nlrd_jax.io._formats import ome
from nlrd_jax.io.image import Image, Metadata

MICRONS = {
    "nm": 1e-3,
    "um": 1.0,
    "µm": 1.0,
    "μm": 1.0,
    "\\u00B5m": 1.0,
    "micron": 1.0,
    "microns": 1.0,
    "mm": 1e3,
    "cm": 1e4,
    "m": 1e6,
    "Å": 1e-4,
    "pm": 1e-6,
    # OME-Zarr spells them out.
    **{"angstrom": 1e-4, "picometer": 1e-6, "nanometer": 1e-3, "micrometer": 1.0},
    **{"millimeter": 1e3, "centimeter": 1e4, "meter": 1e6},
}
# By the name of the unit, less a final s. A WCS that names none is in degrees.
_ARCSECONDS = {
    "": 3600,
    "deg": 3600,
    "degree": 3600,
    "arcmin": 60,
    "arcsec": 1,
    "ma": 1e-3,
    "rad": 648000 / math.pi,
}


def _ome_length(image: Image, axis: str) -> tuple[float, str] | None:
    if side := image.details.get("voxel", {}).get(axis):
        return side, "µm"
    tiff = image.details.get("tiff", {})
    described, series = ome.pixels(tiff.get("ome") or ""), tiff.get("series", 0)
    own = described[series] if series < len(described) else {}
    size, factor = own.get(f"PhysicalSize{axis}"), MICRONS.get(own.get(f"PhysicalSize{axis}Unit", "um"))
    return (float(size) * factor, "µm") if size and factor else None


def _on_the_sky(header: Metadata) -> tuple[float, str] | None:
    """From a WCS, in which `CD` overrides `PC` and `CDELT`, and the last of those is 1 unless stated."""
    if any(key in header for key in ("CD1_1", "CD2_1")):
        width = math.hypot(header.get("CD1_1", 0), header.get("CD2_1", 0))
    elif any(key in header for key in ("CDELT1", "PC1_1", "PC2_1")):
        steps = [header.get(f"CDELT{axis}", 1) for axis in (1, 2)]
        width = math.hypot(steps[0] * header.get("PC1_1", 1), steps[1] * header.get("PC2_1", 0))
    else:
        return None
    factor = _ARCSECONDS.get(str(header.get("CUNIT1", "")).strip().lower().removesuffix("s"))
    return (width * factor, "arcsec") if width and factor else None


def plane_spacing(image: Image) -> tuple[float, str] | None:
    """The distance between the planes of a stack, and its unit."""
    tiff = image.details.get("tiff", {})
    imagej = tiff.get("imagej") or {}
    factor = MICRONS.get(imagej.get("zunit", imagej.get("unit", "")))
    return (
        (float(imagej["spacing"]) * factor, "µm")
        if factor and "spacing" in imagej
        else _ome_length(image, "Z")
    )


def pixel_size(image: Image) -> tuple[float, str] | None:
    """The width and its unit. A resolution in dots per inch is for printing, and does not count."""
    tiff, header = image.details.get("tiff", {}), image.details.get("fits", {}).get("header", {})
    if size := _ome_length(image, "X"):
        return size
    if tiff.get("resolution") and (factor := MICRONS.get((tiff.get("imagej") or {}).get("unit", ""))):
        return factor / tiff["resolution"][0], "µm"
    if str(header.get("CTYPE1", "")).startswith(("RA", "GLON", "ELON", "HPLN")) and (
        size := _on_the_sky(header)
    ):
        return size
    stated = header.get("PIXELSCL", header.get("PIXSCALE"))
    return (float(stated), "arcsec") if isinstance(stated, int | float) else None
