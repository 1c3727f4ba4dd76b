"""The metadata that PNG and JPEG share."""

from typing import Any

import numpy as np
from PIL import ExifTags
from PIL import Image as Pillow

from nlrd_jax.io.image import Image, Metadata, upright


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
