"""Writing plain, ImageJ and OME TIFF, losslessly."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import tifffile

from nlrd_jax._numerics.threads import cores
from nlrd_jax.io.image import Image, Metadata, Refusal

# Document name, make, model, page name, date, artist, computer and copyright.
TEXT_TAGS = (269, 271, 272, 285, 306, 315, 316, 33432)
# White point, primaries and IPTC.
COPIED_TAGS = (318, 319, 33723)
_PHOTOMETRIC = {"gray": "minisblack", "rgb": "rgb", "cmyk": "separated", "lab": "cielab", "ycbcr": "ycbcr"}
_TILE = 256
_CLASSIC_BYTES = 2**32 - 2**28
# tifffile works these out from the array.
_IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")


def flip_chroma_sign(pixels: np.ndarray, axes: str) -> np.ndarray:
    """Convert CIELAB's signed a and b to offset binary, in which they are continuous, or back."""
    if pixels.dtype.kind != "u":
        raise Refusal("CIELAB needs its integer type; leave out --float")
    pixels = pixels.copy()
    np.moveaxis(pixels, axes.index("S"), 0)[1:3] ^= pixels.dtype.type(1 << (8 * pixels.itemsize - 1))
    return pixels


def _tiles(image: Image) -> Iterator[np.ndarray]:
    """Tiles in file order, read one at a time."""
    y = image.axes.index("Y")
    height, width = image.pixels.shape[y : y + 2]
    for plane in np.ndindex(image.pixels.shape[:y]):
        for top in range(0, height, _TILE):
            for left in range(0, width, 8 * _TILE):
                run = image.pixels[*plane, top : top + _TILE, left : left + 8 * _TILE]
                yield from np.split(run, range(_TILE, run.shape[1], _TILE), axis=1)


def _ome_description(xml: str, images: Sequence[Image]) -> bytes:
    """The source's OME-XML, made true of the new file: its pixel type, and its planes in page order."""
    first_page, remaining = 0, iter(images)

    def rewrite(match: re.Match[str]) -> str:
        nonlocal first_page
        image = next(remaining)
        planes = math.prod(
            n for n, axis in zip(image.pixels.shape, image.axes, strict=True) if axis not in "YXS"
        )
        kind = {"float32": "float", "float64": "double"}.get(image.pixels.dtype.name, image.pixels.dtype.name)
        tag = re.sub(r'\sSignificantBits="\d+"', "", re.sub(r'\bType="\w+"', f'Type="{kind}"', match["tag"]))
        prefix = match["prefix"]
        pages = iter([f'<{prefix}TiffData IFD="{first_page}" PlaneCount="{planes}"/>'])
        first_page += planes
        pointer = rf"<{prefix}TiffData\b(?:[^>]*/>|.*?</{prefix}TiffData>)"
        return tag + re.sub(pointer, lambda _: next(pages, ""), match["body"], flags=re.S)

    pattern = r"(?P<tag><(?P<prefix>(?:\w+:)?)Pixels\b[^>]*>)(?P<body>.*?</(?P=prefix)Pixels>)"
    return re.sub(pattern, rewrite, xml, count=len(images), flags=re.S).encode()


def _is_paged(image: Image) -> bool:
    """Whether the axes are in TIFF's own order. If not, only tifffile's description names them."""
    return re.fullmatch("[^S]*(YX|SYX|YXS)", image.axes) is not None


def _page_options(image: Image, kept: Metadata) -> Metadata:
    base = {"gray": 1, "cmyk": 4}.get(image.colour, 3)
    alpha_kind = "assocalpha" if image.premultiplied else "unassalpha"
    options: Metadata = {
        "photometric": _PHOTOMETRIC[image.colour],
        "iccprofile": image.icc,
        "extratags": [
            (code, "s", 0, str(text).encode(), True) for code, text in kept.get("text", {}).items()
        ],
    }
    options["extratags"] += kept.get("copied", [])
    if xmp := kept.get("xmp"):
        options["extratags"].append((700, "B", None, xmp if isinstance(xmp, bytes) else xmp.encode(), True))
    if not _is_paged(image):
        options["photometric"] = "minisblack"
    elif image.channels > 1:
        options["planarconfig"] = "contig" if image.axes.endswith("S") else "separate"
        options["extrasamples"] = [
            alpha_kind if i == image.alpha else "unspecified" for i in range(base, image.channels)
        ]
    if image.colour == "ycbcr":
        options["subsampling"] = (1, 1)
    if kept.get("resolution"):
        options |= {"resolution": kept["resolution"], "resolutionunit": kept["resolutionunit"]}
    elif image.dpi:
        options |= {"resolution": image.dpi, "resolutionunit": "inch"}
    if kept.get("compressed", True):
        options |= {"compression": "zlib", "compressionargs": {"level": 3}, "maxworkers": cores()}
    return options


def write(path: Path, images: Sequence[Image]) -> None:
    source = images[0].details.get("tiff", {})
    size = sum(math.prod(image.pixels.shape) * image.pixels.dtype.itemsize for image in images)
    imagej = bool(source.get("imagej")) and len(images) == 1 and images[0].pixels.dtype.char in "BHhf"
    imagej = imagej and not (images[0].colour == "rgb" and images[0].pixels.dtype != np.uint8)
    big = source.get("bigtiff", False) or size > _CLASSIC_BYTES
    with tifffile.TiffWriter(
        path, bigtiff=big, byteorder=source.get("byteorder"), imagej=imagej, ome=False
    ) as file:
        for number, image in enumerate(images):
            if "Y" not in image.axes or (image.alpha is not None and not _is_paged(image)):
                raise Refusal(f"TIFF cannot hold the axes {image.axes}; write a .npy instead")
            kept = image.details.get("tiff", {})
            options = _page_options(image, kept)
            names = kept["names"] if len(kept.get("names", "")) == len(image.axes) else image.axes
            options["metadata"] = {"axes": names.replace("?", "Q")}
            if imagej:
                options["metadata"] |= {
                    key: x for key, x in source["imagej"].items() if key not in _IMAGEJ_LAYOUT
                }
            elif source.get("ome"):
                options |= {
                    "metadata": None,
                    "description": None if number else _ome_description(source["ome"], images),
                }
            elif kept.get("description"):
                options |= {"metadata": None, "description": kept["description"].encode()}
            if (
                imagej
                or str(kept.get("description")).startswith("ImageJ")
                or image.colour == "lab"
                or not _is_paged(image)
            ):
                # ImageJ cannot read tiles, CIELAB is converted whole, and tiles need pages.
                image = image.replace(pixels=image.pixels[(slice(None),) * len(image.axes)])
            if not isinstance(image.pixels, np.ndarray):
                layout = {"shape": image.pixels.shape, "dtype": image.pixels.dtype, "tile": (_TILE, _TILE)}
                file.write(_tiles(image), buffersize=2**24, **layout, **options)
            elif image.white and kept and image.pixels.dtype == np.uint16:
                # Packed depths, such as 12 bits, cannot be compressed.
                packed: Metadata = {
                    "bitspersample": image.white.bit_length(),
                    "compression": None,
                    "compressionargs": None,
                }
                file.write(image.pixels, **(options | packed))
            else:
                lab = image.colour == "lab"
                file.write(flip_chroma_sign(image.pixels, image.axes) if lab else image.pixels, **options)
