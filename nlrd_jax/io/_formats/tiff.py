"""Reading TIFF, through tifffile. Georeferenced files go to `geotiff`."""

import functools
import importlib.util
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from nlrd_jax.io import _side_files
from nlrd_jax.io._formats import geotiff, ome, tiff_writer
from nlrd_jax.io._formats.logs import errors_raised
from nlrd_jax.io.image import Image, Index, ReadOptions, Refusal, Windowed, as_stored, upright

# Pixel scale, tie points, transformation, geo keys, no-data value and rational polynomial coefficients.
_GEO_TAGS = (33550, 33922, 34264, 34735, 42113, 50844)
_COLOURS = {
    PHOTOMETRIC.MINISBLACK: "gray",
    PHOTOMETRIC.MINISWHITE: "gray",
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.PALETTE: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
    PHOTOMETRIC.CIELAB: "lab",
    PHOTOMETRIC.YCBCR: "ycbcr",
}
# Tags that only say how the pixels are stored, or that have a field of their own.
_STRUCTURE = {*range(254, 268), 270, *range(273, 285), *range(290, 294), 296, 297, 305, 317, 320}
_STRUCTURE |= {*range(322, 342), 347, *range(512, 533), 32997, 32998, 34675, 50838, 50839}
_GDAL_METADATA = 42112
_SMALL = 2**20


def _look(page: Any) -> tuple[Any, ...]:
    """What pages must share to be one stack."""
    palette = page.colormap.tobytes() if page.photometric == PHOTOMETRIC.PALETTE else None
    return page.hash, palette, page.tags.valueof(274, 1), page.iccprofile, page.resolution


def _parts(file: tifffile.TiffFile) -> list[Any]:
    """The file's images. Unlike pages are kept apart and in order, where tifffile would regroup them."""
    if file.series[0].kind not in ("generic", "uniform"):
        return file.series
    pages = [page for page in (p.aspage() for p in file.pages) if not (page.is_reduced or page.is_mask)]
    if len(set(map(_look, pages))) <= 1:
        return file.series[:1]
    return [tifffile.TiffPageSeries([page], parent=file, kind="generic") for page in pages]


def _check_complete(file: tifffile.TiffFile) -> None:
    for page in file.pages:
        ends = (start + count for start, count in zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends, default=0) > file.filehandle.size:
            raise ValueError("the file ends before its pixels do")


def _window(path: Path, number: int, index: Index) -> np.ndarray:
    with tifffile.TiffFile(path) as file:
        series = _parts(file)[number]
        if series.dataoffset is not None:
            dtype = file.byteorder + series.dtype.char
            return np.array(np.memmap(path, dtype, "r", series.dataoffset, series.shape)[index])
        if importlib.util.find_spec("zarr") is None or all(part == slice(None) for part in index):
            return series.asarray()[index]
        import zarr

        with series.aszarr(level=0) as store:
            return np.asarray(zarr.open_array(store, mode="r")[index])


def _from_companions(series: Any) -> np.ndarray:
    """An OME series in other files, page by page. Whole, tifffile may read it from the opened file."""
    pixels = np.empty((len(series), *series.keyframe.shape), series.dtype)
    for plane, page in zip(pixels, series, strict=True):
        with tifffile.TiffFile(page.parent.filehandle.path, is_ome=False) as companion:
            plane[...] = companion.pages[page.index].asarray()
    return pixels.reshape(series.shape)


def _as_shown(pixels: np.ndarray, axes: str, page: Any) -> tuple[np.ndarray, str]:
    """Undo the encodings under which larger does not mean brighter, and widen depths below 8 bits."""
    bits = page.bitspersample
    if page.photometric == PHOTOMETRIC.PALETTE:
        if "S" in axes:
            raise Refusal("has a palette with extra channels; convert it to RGBA")
        table = page.colormap.T
        if table.max() > 255 and np.all((table % 257 == 0) | (table % 256 == 0)):
            table = table >> 8
        return table.astype(np.uint8 if table.max() < 256 else np.uint16)[pixels.astype(np.intp)], axes + "S"
    if bits < 8:
        pixels, bits = np.round(pixels * (255 / (2**bits - 1))).astype(np.uint8), 8
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        first = np.moveaxis(pixels, axes.index("S"), 0)[0] if "S" in axes else pixels
        first[...] = {"u": 2**bits - 1, "i": -1, "f": 1}[pixels.dtype.kind] - first
    if page.photometric == PHOTOMETRIC.CIELAB:
        pixels = tiff_writer.flip_chroma_sign(pixels, axes)
    return pixels, axes


def _image(
    path: Path, file: tifffile.TiffFile, number: int, series: Any, sides: bool, options: ReadOptions
) -> Image:
    page, axes = series.keyframe, series.axes
    if page.photometric not in _COLOURS or not isinstance(page.bitspersample, int):
        raise Refusal("holds raw sensor data or an unusual colour encoding; convert it to gray or RGB")
    colour = _COLOURS[page.photometric]
    if colour == "ycbcr" and page.compression in (6, 7) and page.planarconfig == 1:
        colour = "rgb"  # the JPEG decoder converts
    names = axes
    if "Y" not in axes or "X" not in axes:
        # An array written with its own shape may have lost the names of its axes.
        names = axes = page.axes.rjust(len(axes), "Q")[-len(axes) :]
    elif page.samplesperpixel > 1 and "S" not in axes:
        place = len(axes) - len(page.axes) + page.axes.index("S")
        axes = axes if axes[place] in "YX" else axes[:place] + "S" + axes[place + 1 :]
        colour = colour if "S" in axes else "gray"
    orientation, bits = page.tags.valueof(274, 1), page.bitspersample
    plain = orientation == 1 and bits >= 8 and page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB)
    pixels: Any
    is_own = not file.is_ome or all(page.parent is file for page in series)
    if options.lazy and plain and is_own and series.size > _SMALL:
        pixels = Windowed(series.shape, series.dtype, functools.partial(_window, path.absolute(), number))
    else:
        pixels, axes = _as_shown(series.asarray() if is_own else _from_companions(series), axes, page)
        pixels = pixels if orientation == 1 else upright(pixels, axes, orientation)

    resolution = None
    if 282 in page.tags and 283 in page.tags and min(page.resolution) > 0:
        resolution = page.resolution[::-1] if orientation > 4 else page.resolution
    inches = {2: 1.0, 3: 2.54}.get(page.resolutionunit)
    alphas = [i for i, kind in enumerate(page.extrasamples) if kind in (1, 2)]
    details = {
        "resolution": resolution,
        "resolutionunit": page.resolutionunit,
        "byteorder": file.byteorder,
        "bigtiff": file.is_bigtiff,
        "compressed": page.compression != 1,
        "description": page.description if series.kind in ("uniform", "generic") else None,
        "ome": file.ome_metadata if series.kind == "ome" else None,
        "series": number,
        "imagej": file.imagej_metadata if series.kind == "imagej" else None,
        "text": {code: page.tags.valueof(code) for code in tiff_writer.TEXT_TAGS if code in page.tags},
        "xmp": page.tags.valueof(700) if orientation == 1 else None,
        "copied": [page.tags[code].astuple() for code in tiff_writer.COPIED_TAGS if code in page.tags],
        "names": names if len(names) == len(axes) else axes,
    }
    if series.kind == "imagej" and not set(axes) <= set("TZCYXS"):
        details |= {"description": page.description, "imagej": None}  # tifffile cannot write such a stack
    kinds = {"description": "description", "ome": "OME metadata", "imagej": "ImageJ metadata"}
    holds = [name for key, name in kinds.items() if details[key]]
    holds += [f"tag {tag.name}" for tag in page.tags if tag.code not in _STRUCTURE] + ["side files"] * sides
    return Image(
        pixels,
        axes,
        alpha=page.samplesperpixel - len(page.extrasamples) + alphas[0] if alphas else None,
        premultiplied=bool(alphas) and page.extrasamples[alphas[0]] == 1,
        colour=colour,
        white=2**bits - 1 if pixels.dtype.kind == "u" and 8 < bits < 8 * pixels.dtype.itemsize else None,
        icc=page.iccprofile,
        dpi=(resolution[0] * inches, resolution[1] * inches) if resolution and inches else None,
        details={"tiff": details, "holds": holds},
        name=str(number + 1),
    )


def _is_for_gdal(file: tifffile.TiffFile, sides: bool) -> bool:
    """Whether the file is georeferenced, or is one plain image with more that only GDAL understands."""
    first = file.pages.first
    if any(code in first.tags for code in _GEO_TAGS):
        return True
    if (
        file.is_ome
        or file.is_imagej
        or first.photometric == PHOTOMETRIC.PALETTE
        or first.tags.valueof(274, 1) != 1
    ):
        return False
    if importlib.util.find_spec("rasterio") is None:
        return False  # what only GDAL would keep is then named as lost
    kinds = [page.aspage().subfiletype for page in itertools.islice(file.pages, 64)]
    is_masked = any(kind & tifffile.FILETYPE.MASK for kind in kinds)
    return all(kinds[1:]) and (sides or is_masked or _GDAL_METADATA in first.tags)


def read(path: Path, options: ReadOptions) -> list[Image]:
    with errors_raised("tifffile"), tifffile.TiffFile(path) as file:
        first = file.pages.first
        options.check_size(first.shape)
        options.check_size(*ome.claimed_shapes(file.ome_metadata or ""))
        _check_complete(file)
        sides = any(not x.name.lower().endswith(_side_files.OVERVIEWS) for x in _side_files.side_files(path))
        if not _is_for_gdal(file, sides):
            parts = _parts(file)
            options.check_size(*(series.shape for series in parts))
            if file.is_ome and any(page is None for series in parts for page in series):
                raise ValueError("some of its planes are missing")
            return [_image(path, file, number, series, sides, options) for number, series in enumerate(parts)]
        return geotiff.read(path, options, premultiplied=1 in first.extrasamples)


def write(path: Path, images: Sequence[Image]) -> None:
    if len(images) == 1 and geotiff.is_needed(images[0]):
        geotiff.write(path, images[0])
    else:
        tiff_writer.write(path, [as_stored(image) if "tiff" in image.details else image for image in images])
