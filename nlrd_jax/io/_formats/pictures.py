"""WebP, AVIF, HEIC and BMP, through Pillow. It holds only 8 bits, so deeper pixels go around it."""

import re
import struct
from collections.abc import Sequence
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image as Pillow
from PIL import ImageFile

from nlrd_jax.errors import require
from nlrd_jax.io._colour import code_points, with_code_points
from nlrd_jax.io._formats.exif import described, plain_xmp
from nlrd_jax.io.image import Image, Metadata, ReadOptions, Refusal

# Pillow's name for each format, by its endings.
_KINDS = {".webp": "WEBP", ".avif": "AVIF", ".heic": "HEIF", ".heif": "HEIF", ".bmp": "BMP"}
_LOSSY: dict[str, Metadata] = {
    "WEBP": {"quality": 97},
    "AVIF": {"quality": 95, "subsampling": "4:4:4"},
    "HEIF": {"quality": 90, "chroma": 444},
    "BMP": {},
}


def _opened(path: Path) -> ImageFile.ImageFile:
    """The plugin itself, because `Image.open` has a size limit of its own that only a global can raise."""
    from PIL import AvifImagePlugin, BmpImagePlugin, WebPImagePlugin

    with path.open("rb") as stream:
        start = stream.read(12)
    if start.startswith(b"BM"):
        return BmpImagePlugin.BmpImageFile(path)
    if start.startswith(b"RIFF"):
        return WebPImagePlugin.WebPImageFile(path)
    if start[8:11] == b"avi":
        return AvifImagePlugin.AvifImageFile(path)
    return require("pillow_heif", "heic", "HEIC").HeifImageFile(path)


def _is_lossless_webp(path: Path) -> bool:
    data, position = path.read_bytes(), 12
    while (kind := data[position : position + 4]) not in (b"VP8 ", b"VP8L", b""):
        position += 8 + (struct.unpack_from("<I", data, position + 4)[0] + 1) // 2 * 2
    return kind == b"VP8L"


def _avif_header(data: bytes) -> tuple[int, int | None]:
    """The bits of each value, and where the colour's code points are."""
    boxes = data[: data.find(b"mdat")]
    flags = boxes[boxes.index(b"av1C") + 6]
    codes = re.search(b"colrnclx", boxes)
    return 8 + (flags >> 6 & 1) * (2 + 2 * (flags >> 5 & 1)), codes and codes.end()


def _pixels(path: Path, file: ImageFile.ImageFile) -> tuple[np.ndarray, int, tuple[int, ...]]:
    """The values as they are stored, their bits, and any code points."""
    if file.format == "AVIF":
        depth, place = _avif_header(data := path.read_bytes())
        return imagecodecs.avif_decode(data), depth, struct.unpack_from(">HH", data, place) if place else ()
    nclx, depth = file.info.get("nclx_profile"), file.info.get("bit_depth", 8)
    codes = (nclx["color_primaries"], nclx["transfer_characteristics"]) if nclx else ()
    if depth > 8:
        deep = require("pillow_heif", "heic", "HEIC").open_heif(path, convert_hdr_to_8bit=False)
        return np.asarray(deep) >> (16 - depth), depth, codes
    is_gray = file.mode in ("1", "L", "LA")
    return (
        np.array(file.convert(("L" if is_gray else "RGB") + "A" * file.has_transparency_data)),
        depth,
        codes,
    )


def _rescaled(pixels: np.ndarray, old: int, new: int) -> np.ndarray:
    """From one number of bits to another, with white still white."""
    return np.rint(pixels * np.float32((2**new - 1) / (2**old - 1))).astype(
        np.uint8 if new == 8 else np.uint16
    )


def read(path: Path, options: ReadOptions) -> list[Image]:
    with _opened(path) as file:
        options.check_size((*file.size, max(len(file.getbands()), 3)))
        if getattr(file, "n_frames", 1) > 1:
            raise Refusal("holds several frames; save them as separate files or as a TIFF stack")
        pixels, depth, codes = _pixels(path, file)
        info = {key: value for key, value in file.info.items() if value and value != (0, 0)}
        is_lossy = file.format != "BMP" and not (file.format == "WEBP" and _is_lossless_webp(path))
    extras = {"XMP": "xmp" in info, "depth or gain maps": "depth_images" in info or "aux" in info}
    details: Metadata = {"is_lossy": is_lossy, "holds": [name for name, is_held in extras.items() if is_held]}
    details |= {"xmp": info["xmp"]} if "xmp" in info else {}
    details = with_code_points(details, *codes) if codes else details
    if depth > 8:
        pixels, details = _rescaled(pixels, depth, 16), details | {"depth": depth}
    return [described(pixels, info.get("exif"), info, details)]


def in_eight_bits(image: Image) -> Image:
    """A deep HEIC or AVIF, for a format that holds no more."""
    if "depth" not in image.details or image.pixels.dtype != np.uint16:
        return image
    pixels = _rescaled(image.pixels[(slice(None),) * len(image.axes)], 16, 8)
    return image.replace(
        pixels=pixels, details=image.details | {"holds": [*image.details["holds"], "bit depth"]}
    )


def storable(image: Image) -> Image:
    """Without an alpha that hides nothing, which these encoders drop."""
    if image.axes != "YXS" or image.alpha != image.channels - 1 or not isinstance(image.pixels, np.ndarray):
        return image
    if not np.all(image.pixels[..., -1] == image.full_scale):
        return image
    pixels = image.pixels[..., 0] if image.channels == 2 else image.pixels[..., :-1]
    return image.replace(pixels=pixels, axes=image.axes[: pixels.ndim], alpha=None)


def _write_heic(
    path: Path, pixels: np.ndarray, depth: int, codes: tuple[int, int] | None, stated: Metadata
) -> None:
    mode = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}[pixels[0, 0].size] + ";16" * (depth > 8)
    data = (pixels << (16 - depth)).astype("<u2") if depth > 8 else pixels
    file = require("pillow_heif", "heic", "HEIC").from_bytes(mode, pixels.shape[1::-1], data.tobytes())
    file.info.update(stated | {"bit_depth": depth})
    named = dict(zip(("color_primaries", "transfer_characteristics"), codes, strict=True)) if codes else {}
    file.save(path, **_LOSSY["HEIF"], **named)


def _write_avif(
    path: Path, pixels: np.ndarray, depth: int, codes: tuple[int, int] | None, stated: Metadata
) -> None:
    primaries, transfer = codes or (None, None)
    if depth > 8:
        coding: Metadata = {"bitspersample": depth, "primaries": primaries, "transfer": transfer}
        path.write_bytes(imagecodecs.avif_encode(pixels, _LOSSY["AVIF"]["quality"], speed=6, **coding))
        return
    coding = _LOSSY["AVIF"] | ({"subsampling": "4:0:0"} if pixels.ndim == 2 else {})
    Pillow.fromarray(pixels).save(path, "AVIF", **coding, **stated)
    # Pillow takes no code points. Those of the container override the stream's.
    if codes and (place := _avif_header(data := path.read_bytes())[1]):
        path.write_bytes(data[:place] + struct.pack(">HH", *codes) + data[place + 4 :])


def write(path: Path, images: Sequence[Image]) -> None:
    (image,), kind = images, _KINDS[path.suffix.lower()]
    has_gray, is_deep = kind != "WEBP" and image.alpha is None, "depth" in image.details and kind in _WRITERS
    dtypes = (np.uint8, np.uint16) if is_deep else (np.uint8,)
    pixels = image.picture(kind, dtypes, ("gray", "rgb") if has_gray else ("rgb",), alpha=kind != "BMP")
    extras = {"icc_profile": image.icc, "dpi": image.dpi, "exif": image.details.get("exif")}
    extras["xmp"] = plain_xmp(image.details.get("xmp", b""))
    stated = {key: x for key, x in extras.items() if x}
    if kind in _WRITERS:
        depth = image.details["depth"] if pixels.dtype == np.uint16 else 8
        pixels = _rescaled(pixels, 16, depth) if depth > 8 else pixels
        return _WRITERS[kind](path, pixels, depth, code_points(image), stated)
    is_exact = kind == "WEBP" and not image.details.get("is_lossy")
    coding = {"lossless": True, "exact": True} if is_exact else _LOSSY[kind]
    # Without a resolution, Pillow would make one up for a BMP.
    Pillow.fromarray(pixels).save(path, kind, **coding, **({"dpi": (0, 0)} if kind == "BMP" else {}) | stated)


_WRITERS = {"HEIF": _write_heic, "AVIF": _write_avif}
