"""WebP, AVIF, HEIC and BMP, through Pillow."""

import struct
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image as Pillow
from PIL import ImageFile

from nlrd_jax.errors import require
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


def read(path: Path, options: ReadOptions) -> list[Image]:
    with _opened(path) as file:
        options.check_size((*file.size, max(len(file.getbands()), 3)))
        if getattr(file, "n_frames", 1) > 1:
            raise Refusal("holds several frames; save them as separate files or as a TIFF stack")
        is_gray = file.mode in ("1", "L", "LA")
        pixels = np.array(file.convert(("L" if is_gray else "RGB") + "A" * file.has_transparency_data))
        info = {key: value for key, value in file.info.items() if value and value != (0, 0)}
        is_lossy = file.format != "BMP" and not (file.format == "WEBP" and _is_lossless_webp(path))
    extras = {
        "XMP": "xmp" in info,
        "bit depth": info.get("bit_depth", 8) > 8,
        "depth or gain maps": "depth_images" in info or "aux" in info,
    }
    details: Metadata = {"is_lossy": is_lossy, "holds": [name for name, is_held in extras.items() if is_held]}
    details |= {"xmp": info["xmp"]} if "xmp" in info else {}
    return [described(pixels, info.get("exif"), info, details)]


def storable(image: Image) -> Image:
    """Without an alpha that hides nothing, which these encoders drop."""
    if image.axes != "YXS" or image.alpha != image.channels - 1 or not isinstance(image.pixels, np.ndarray):
        return image
    if not np.all(image.pixels[..., -1] == image.full_scale):
        return image
    pixels = image.pixels[..., 0] if image.channels == 2 else image.pixels[..., :-1]
    return image.replace(pixels=pixels, axes=image.axes[: pixels.ndim], alpha=None)


def write(path: Path, images: Sequence[Image]) -> None:
    (image,), kind = images, _KINDS[path.suffix.lower()]
    if kind == "HEIF":
        require("pillow_heif", "heic", "HEIC").register_heif_opener()
    has_gray = kind != "WEBP" and image.alpha is None
    pixels = image.picture(kind, (np.uint8,), ("gray", "rgb") if has_gray else ("rgb",), alpha=kind != "BMP")
    extras = {"icc_profile": image.icc, "dpi": image.dpi, "exif": image.details.get("exif")}
    extras["xmp"] = plain_xmp(image.details.get("xmp", b""))
    is_exact = kind == "WEBP" and not image.details.get("is_lossy")
    coding = {"lossless": True, "exact": True} if is_exact else _LOSSY[kind]
    # Without a resolution, Pillow would make one up for a BMP.
    stated = ({"dpi": (0, 0)} if kind == "BMP" else {}) | {key: x for key, x in extras.items() if x}
    Pillow.fromarray(pixels).save(path, kind, **coding, **stated)
