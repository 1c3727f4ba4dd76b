"""PNG. libpng handles the pixels, since Pillow cuts 16-bit colour to 8 bits; metadata is spliced in."""

import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import imagecodecs
import numpy as np

from nlrd_jax.io._colour import SRGB, code_points, with_code_points
from nlrd_jax.io._formats.exif import described
from nlrd_jax.io._formats.logs import errors_raised
from nlrd_jax.io.image import Image, Metadata, ReadOptions, Refusal

_HEADER_END = 33
_LARGEST_PROFILE = 2**26
_METRES_PER_INCH = 0.0254
# These stay true when the pixels are restored.
_KEPT = (
    dict.fromkeys((b"gAMA", b"cHRM"), "PNG colour space")
    | dict.fromkeys((b"oFFs", b"sCAL"), "PNG position and scale")
    | dict.fromkeys((b"tEXt", b"zTXt", b"iTXt"), "PNG text")
    | dict.fromkeys((b"sRGB", b"cICP", b"pHYs"), "")
)


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    position, kind = 8, b""
    while kind != b"IEND":
        length, kind = struct.unpack_from(">I4s", data, position)
        body = data[position + 8 : position + 8 + length]
        if _chunk(kind, body) != data[position : position + length + 12]:
            raise ValueError("a chunk is incomplete or fails its checksum")
        yield kind, body
        position += length + 12


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def read(path: Path, options: ReadOptions) -> list[Image]:
    with path.open("rb") as stream:
        width, height, _, colour_type = struct.unpack(">16xIIBB", stream.read(26))
    options.check_size((height, width, {0: 1, 4: 2, 6: 4}.get(colour_type, 3)))
    data = path.read_bytes()
    chunks = [(kind, body) for kind, body in _chunks(data) if kind != b"IDAT"]
    if b"acTL" in dict(chunks):
        raise Refusal("is an animated PNG; save its frames as separate files or as a TIFF stack")
    info: Metadata = {}
    if (size := dict(chunks).get(b"pHYs", b"")).endswith(b"\1"):
        info["dpi"] = [n * _METRES_PER_INCH for n in struct.unpack(">IIx", size)]
    if profile := dict(chunks).get(b"iCCP"):
        info["icc_profile"] = zlib.decompressobj().decompress(
            profile.partition(b"\0")[2][1:], _LARGEST_PROFILE
        )
    kept: Metadata = {"png": [(kind, body) for kind, body in chunks if kind in _KEPT]}
    kept["holds"] = [_KEPT[kind] for kind, _ in kept["png"] if _KEPT[kind]]
    if len(codes := dict(chunks).get(b"cICP", b"")) == 4:
        kept = with_code_points(kept, *codes[:2])
    with errors_raised("imagecodecs"):
        pixels = imagecodecs.png_decode(data)
    return [described(pixels, dict(chunks).get(b"eXIf"), info, kept)]


def write(path: Path, images: Sequence[Image]) -> None:
    (image,) = images
    data = bytes(
        imagecodecs.png_encode(image.picture("PNG", (np.uint8, np.uint16), ("gray", "rgb"), alpha=True))
    )
    chunks = [(kind, body) for kind, body in image.details.get("png", []) if kind != b"pHYs" or not image.dpi]
    if not ("png" in image.details or image.icc) and (codes := code_points(image)) not in (None, SRGB):
        chunks.append((b"cICP", bytes([*codes, 0, 1])))  # type: ignore[misc]
    if image.dpi:
        chunks.append((b"pHYs", struct.pack(">IIB", *(round(d / _METRES_PER_INCH) for d in image.dpi), 1)))
    if image.icc:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(image.icc)))
    if "exif" in image.details:
        chunks.append((b"eXIf", image.details["exif"].removeprefix(b"Exif\0\0")))
    path.write_bytes(data[:_HEADER_END] + b"".join(_chunk(*chunk) for chunk in chunks) + data[_HEADER_END:])
