"""JPEG, through Pillow."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image as Pillow
from PIL import JpegImagePlugin

from nlrd_jax.io._formats.exif import described
from nlrd_jax.io.image import Image, Metadata, ReadOptions

_MODES = {"gray": "L", "rgb": "RGB", "cmyk": "CMYK"}
_METADATA = {
    "comment": "JPEG comment",
    "xmp": "XMP",
    "photoshop": "IPTC and Photoshop data",
    "mp": "further pictures",
}


def read(path: Path, options: ReadOptions) -> list[Image]:
    # The plugin itself, because `Image.open` has a size limit of its own that only a global can raise.
    with JpegImagePlugin.JpegImageFile(path) as file:
        options.check_size((*file.size, len(file.getbands())))
        colour = {mode: name for name, mode in _MODES.items()}[file.mode]
        # Without a density in the file, Pillow makes one up.
        stated = file.info.get("jfif_unit") in (1, 2) or 282 in file.getexif()
        info = {key: value for key, value in file.info.items() if key != "dpi" or stated}
        details: Metadata = {"jpeg": {key: info[key] for key in ("comment", "xmp") if key in info}}
        details["holds"] = [name for key, name in _METADATA.items() if key in info]
        return [described(np.array(file), info.get("exif"), info, details, colour=colour, alpha=None)]


def write(path: Path, images: Sequence[Image]) -> None:
    (image,) = images
    pixels = image.picture("JPEG", (np.uint8,), tuple(_MODES), alpha=False)
    extras: Metadata = {"icc_profile": image.icc, "dpi": image.dpi, "exif": image.details.get("exif")}
    extras |= image.details.get("jpeg", {})
    if "xmp" in extras:
        extras["xmp"] = re.sub(
            rb'(tiff:Orientation(?:="|>))\d', rb"\g<1>1", extras["xmp"]
        )  # it has been applied
    picture = Pillow.frombytes(_MODES[image.colour], pixels.shape[1::-1], pixels.tobytes())
    picture.save(path, "JPEG", quality=97, subsampling=0, **{key: x for key, x in extras.items() if x})
