"""The metadata that the formats of everyday pictures share."""

import re
from typing import Any

import numpy as np
from PIL import ExifTags
from PIL import Image as Pillow

from nlrd_jax.io.image import Image, Metadata, upright

# What XMP says of a video, a gain map or a depth map that a phone appends to its picture.
_APPENDED = rb"(?:G?Container|hdrgm|HDRGainMap|GDepth|GImage):\w+|G?Camera:(?:MotionPhoto|MicroVideo)\w*"
_APPENDED += rb"|xmpNote:HasExtendedXMP"
_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))([1-8])""")


def plain_xmp(xmp: bytes) -> bytes:
    """XMP for a picture that is upright, and has nothing appended."""
    xmp = _ORIENTATION.sub(rb"\g<1>1", xmp)
    xmp = re.sub(rb"<(" + _APPENDED + rb")\b(?:[^>]*/>|.*?</\1>)", b"", xmp, flags=re.S)
    return re.sub(rb"\s(?:" + _APPENDED + rb""")=(?:"[^"]*"|'[^']*')""", b"", xmp)


def described(
    pixels: np.ndarray,
    exif_block: bytes | None,
    info: dict[Any, Any],
    details: Metadata,
    **fields: Any,
) -> Image:
    """An image turned upright, with Pillow's `info`, and EXIF that no longer asks for the turn."""
    dpi = tuple(map(float, info["dpi"])) if "dpi" in info else None
    exif, in_xmp = Pillow.Exif(), _ORIENTATION.search(details.get("xmp", b""))
    exif.load(exif_block or b"")
    if (orientation := exif.get(ExifTags.Base.Orientation, int(in_xmp[2]) if in_xmp else 1)) != 1:
        pixels, exif[ExifTags.Base.Orientation] = upright(pixels, "YX", orientation), 1
        dpi = dpi[::-1] if dpi and orientation > 4 else dpi
        exif_block = exif_block and exif.tobytes()
    if exif_block:
        details = details | {"exif": b"Exif\0\0" + exif_block.removeprefix(b"Exif\0\0")}
    return Image.plain(pixels, icc=info.get("icc_profile"), dpi=dpi, details=details, **fields)
