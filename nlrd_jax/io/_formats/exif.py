"""The metadata that the formats of everyday pictures share."""

import re
from typing import Any

import numpy as np
from PIL import ExifTags
from PIL import Image as Pillow

from nlrd_jax.io.image import Image, Metadata, upright

# What XMP says of a video, a gain map or a depth map that a phone appends to its picture.
_APPENDED = rb"(?:G?Container|hdrgm|HDRGainMap|GDepth|GImage):\w+|G?Camera:(?:MotionPhoto|MicroVideo)\w*"


def plain_xmp(xmp: bytes) -> bytes:
    """XMP for a picture that is upright, and has nothing appended."""
    xmp = re.sub(rb"""(tiff:Orientation(?:=["']|>))\d""", rb"\g<1>1", xmp)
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
    if exif_block:
        exif = Pillow.Exif()
        exif.load(exif_block)
        orientation = exif.get(ExifTags.Base.Orientation, 1)
        if orientation != 1:
            pixels, exif[ExifTags.Base.Orientation] = upright(pixels, "YX", orientation), 1
            dpi = dpi[::-1] if dpi and orientation > 4 else dpi
            exif_block = exif.tobytes()
        details = details | {"exif": b"Exif\0\0" + exif_block.removeprefix(b"Exif\0\0")}
    return Image.plain(pixels, icc=info.get("icc_profile"), dpi=dpi, details=details, **fields)
