"""JPEG, through Pillow."""

import re
import struct
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image as Pillow
from PIL import JpegImagePlugin

from nlrd_jax.io._formats.exif import described, plain_xmp
from nlrd_jax.io.image import Image, Metadata, ReadOptions

_MODES = {"gray": "L", "rgb": "RGB", "cmyk": "CMYK"}
# Any marker but those that may lie within a scan.
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd7\xff]")
_METADATA = {
    "comment": "JPEG comment",
    "xmp": "XMP",
    "photoshop": "IPTC and Photoshop data",
    "mp": "further pictures",
}


def _segment(data: bytes) -> bytes:
    """An APP13 segment, which holds IPTC's captions and credits."""
    return b"\xff\xed" + struct.pack(">H", len(data) + 2) + data


def _unkept(marker: str, data: bytes) -> str | None:
    """The name of a segment that Pillow passes over. Each describes or signs the pixels as they were."""
    if marker == "APP1" and data.startswith(b"http://ns.adobe.com/xmp/extension/"):
        return "extended XMP"
    if marker == "APP11":
        return "APP11 segments, such as content credentials"
    return None if marker in ("APP0", "APP1", "APP2", "APP13", "APP14", "COM") else f"{marker} segment"


def _has_trailer(data: bytes) -> bool:
    """Whether more than padding follows the picture. A thumbnail in a segment has an end of its own."""
    position = 2
    while marker := _MARKER.search(data, position):
        if marker[0] == b"\xff\xd9":
            return bool(data[marker.end() :].strip(b"\0\xff\r\n "))
        position = marker.end() + int.from_bytes(data[marker.end() : marker.end() + 2])
    return False


def read(path: Path, options: ReadOptions) -> list[Image]:
    # The plugin itself, because `Image.open` has a size limit of its own that only a global can raise.
    with JpegImagePlugin.JpegImageFile(path) as file:
        options.check_size((*file.size, len(file.getbands())))
        colour = {mode: name for name, mode in _MODES.items()}[file.mode]
        # Without a density in the file, Pillow makes one up.
        stated = file.info.get("jfif_unit") in (1, 2) or 282 in file.getexif()
        info = {key: value for key, value in file.info.items() if key != "dpi" or stated}
        kept = {"comment": info["comment"]} if "comment" in info else {}
        kept["extra"] = b"".join(_segment(data) for marker, data in file.applist if marker == "APP13")
        details: Metadata = {"jpeg": kept, "is_lossy": True} | ({"xmp": info["xmp"]} if "xmp" in info else {})
        details["holds"] = [name for key, name in _METADATA.items() if key in info]
        details["holds"] += sorted({name for segment in file.applist if (name := _unkept(*segment))})
        details["holds"] += ["appended video or other data"] * (
            "mp" not in info and _has_trailer(path.read_bytes())
        )
        return [described(np.array(file), info.get("exif"), info, details, colour=colour, alpha=None)]


def write(path: Path, images: Sequence[Image]) -> None:
    (image,) = images
    pixels = image.picture("JPEG", (np.uint8,), tuple(_MODES), alpha=False)
    extras: Metadata = {"icc_profile": image.icc, "dpi": image.dpi, "exif": image.details.get("exif")}
    extras |= image.details.get("jpeg", {})
    extras["xmp"] = plain_xmp(image.details.get("xmp", b""))
    picture = Pillow.frombytes(_MODES[image.colour], pixels.shape[1::-1], pixels.tobytes())
    picture.save(path, "JPEG", quality=97, subsampling=0, **{key: x for key, x in extras.items() if x})
