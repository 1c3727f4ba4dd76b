"""Reading TIFF, through tifffile. Georeferenced files go to `geotiff`."""

import functools
import importlib.util
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from nlrd_jax.io.formats import geotiff, tiff_writer
from nlrd_jax.io.formats.logs import errors_raised
from nlrd_jax.io.image import Image, Index, ReadOptions, Refusal, Windowed, upright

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
_SMALL = 2**20


def _parts(file: tifffile.TiffFile) -> list[Any]:
    """The file's images. Unlike pages are kept apart and in order, where tifffile would regroup them."""
    if file.series[0].kind != "generic":
        return file.series
    pages = [page for page in (p.aspage() for p in file.pages) if not (page.is_reduced or page.is_mask)]
    if len({page.hash for page in pages}) <= 1:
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


def _image(path: Path, file: tifffile.TiffFile, number: int, series: Any, options: ReadOptions) -> Image:
    page, axes = series.keyframe, series.axes
    if page.photometric not in _COLOURS or not isinstance(page.bitspersample, int):
        raise Refusal("holds raw sensor data or an unusual colour encoding; convert it to gray or RGB")
    colour = _COLOURS[page.photometric]
    if colour == "ycbcr" and page.compression in (6, 7) and page.planarconfig == 1:
        colour = "rgb"  # the JPEG decoder converts
    if axes.replace("S", "")[-2:] != "YX":
        # An array written with its own shape may have lost the names of its axes.
        axes = page.axes.rjust(len(axes), "Q")[-len(axes) :]
    orientation, bits = page.tags.valueof(274, 1), page.bitspersample
    plain = orientation == 1 and bits >= 8 and page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB)
    pixels: Any
    if options.lazy and plain and series.size > _SMALL:
        pixels = Windowed(series.shape, series.dtype, functools.partial(_window, path.absolute(), number))
    else:
        pixels, axes = _as_shown(series.asarray(), axes, page)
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
        "imagej": file.imagej_metadata if series.kind == "imagej" else None,
        "text": {code: page.tags.valueof(code) for code in tiff_writer.TEXT_TAGS if code in page.tags},
    }
    return Image(
        pixels,
        axes,
        alpha=page.samplesperpixel - len(page.extrasamples) + alphas[0] if alphas else None,
        premultiplied=bool(alphas) and page.extrasamples[alphas[0]] == 1,
        colour=colour,
        white=2**bits - 1 if pixels.dtype.kind == "u" and 8 < bits < 8 * pixels.dtype.itemsize else None,
        icc=page.iccprofile,
        dpi=(resolution[0] * inches, resolution[1] * inches) if resolution and inches else None,
        details={"tiff": details},
        name=str(number + 1),
    )


def read(path: Path, options: ReadOptions) -> list[Image]:
    with errors_raised("tifffile"), tifffile.TiffFile(path) as file:
        first = file.pages.first
        options.check_size(first.shape)
        _check_complete(file)
        world_file = any(path.with_suffix(suffix).exists() for suffix in (".tfw", ".wld"))
        if not world_file and not any(code in first.tags for code in _GEO_TAGS):
            parts = _parts(file)
            options.check_size(*(series.shape for series in parts))
            if file.is_ome and any(page is None for series in parts for page in series):
                raise ValueError("some of its planes are missing")
            return [_image(path, file, number, series, options) for number, series in enumerate(parts)]
    return geotiff.read(path, options)


def write(path: Path, images: Sequence[Image]) -> None:
    if len(images) == 1 and geotiff.is_needed(images[0]):
        geotiff.write(path, images[0])
    else:
        tiff_writer.write(path, images)
