"""FITS, through astropy. Rows stay in the file's order, so the WCS holds unchanged."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nlrd_jax.errors import require
from nlrd_jax.io._formats.fits_noise import stated_noise
from nlrd_jax.io.image import Image, Metadata, ReadOptions, Refusal, as_stored
from nlrd_jax.io.values import is_nodata, quantised

if TYPE_CHECKING:
    from astropy.io.fits import HDUList, Header, ImageHDU


_SCIENCE = ("SCI", "DATA")
# In a file with neither, extensions that begin so describe the science pixels, and are copied too.
_AUXILIARY = re.compile(
    "ERR|DQ|VAR|IVAR|INVVAR|WHT|WEIGHT|MASK|UNCERT|CTX|SAMP|TIME|FLAG|QUAL|WCSDVARR|D2IMARR"
    "|(CON|AREA|STAT|RMS|BPM|SIGMA|NOISE|EXPMAP|GROUPDQ|PIXELDQ)$"
)
_MOSAIC = re.compile(r"\b[RGB]{4,}\b|\b[CMYG]{4}\b|TRANS")
_SCALING = ("BSCALE", "BZERO", "BLANK")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator["HDUList"]:
    fits = require("astropy.io.fits", "fits", "FITS")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with fits.open(path, do_not_scale_image_data=True, memmap=False, lazy_load_hdus=False) as units:
            units.complaints = [str(warning.message) for warning in caught]
            yield units


def _physical(stored: np.ndarray, header: "Header") -> tuple[np.ndarray, float | None]:
    """The pixels in their units, and their no-data value."""
    scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    blank = header.get("BLANK") if stored.dtype.kind != "f" else None
    if (scale, zero) == (1, 0):
        return stored, blank
    if scale == 1 and stored.dtype.kind == "i" and zero == 2 ** (8 * stored.itemsize - 1):
        unsigned = np.dtype(f"u{stored.itemsize}")
        return stored.astype(unsigned) + unsigned.type(zero), None if blank is None else blank + int(zero)
    return np.where(stored == blank, np.nan, stored * np.float64(scale) + zero), None


def _check_complete(units: "HDUList", options: ReadOptions) -> None:
    if any("Error validating header" in text for text in units.complaints):
        raise ValueError("the file ends within a header")
    # Many programs leave out the last block's padding, so only the data itself can tell.
    if any("truncated" in text for text in units.complaints):
        options.check_size((units[-1].size,))
        try:
            units[-1].data  # noqa: B018
        except (TypeError, ValueError) as error:
            raise ValueError("the file ends before its data does") from error


def read(path: Path, options: ReadOptions) -> list[Image]:
    with _opened(path) as units:
        wanted = [
            (number, unit)
            for number, unit in enumerate(units)
            if unit.is_image and unit.shape and all(unit.shape) and not _AUXILIARY.match(unit.name)
        ]
        wanted = [(number, unit) for number, unit in wanted if unit.name in _SCIENCE] or wanted
        options.check_size(*(unit.shape for _, unit in wanted))
        _check_complete(units, options)
        images, has_others = [], sum(unit.size > 0 for unit in units) > len(wanted)
        for number, unit in wanted:
            header = unit.header.copy()
            pixels, nodata = _physical(np.array(unit.data), header)
            details: Metadata = {
                "fits": {
                    "source": path.absolute(),
                    "unit": number,
                    "header": header,
                    "stored": unit.data.dtype,
                },
                "holds": ["FITS header"] + ["other FITS extensions"] * has_others,
            }
            if noise := stated_noise(units, number, pixels):
                details["noise"] = noise
            # A cube of three planes has been demosaiced, whatever its header still says.
            if pixels.shape[:-2] != (3,) and _MOSAIC.search(
                f"{header.get('BAYERPAT')} {header.get('COLORTYP')}"
            ):
                details["is_mosaic"] = True
            axes = ("Q" * pixels.ndim + "YX")[-pixels.ndim :]
            images.append(Image(pixels, axes, nodata=nodata, details=details, name=str(number)))
    return images


def _stored(image: Image, pixels: np.ndarray) -> tuple[np.ndarray, Metadata]:
    """The pixels as the source stored them, and the cards that say how; or plain floats if asked for."""
    kept = image.details["fits"]
    header, dtype = kept["header"], kept["stored"].newbyteorder("=")
    if dtype.kind == "f" or image.details.get("float"):
        return (pixels if image.nodata is None else np.where(pixels == image.nodata, np.nan, pixels)), {}
    cards = {key: header[key] for key in _SCALING if key in header}
    if pixels.dtype.kind != "f":
        return (pixels - pixels.dtype.type(cards.get("BZERO", 0))).astype(dtype), cards
    counts = (pixels - cards.get("BZERO", 0)) / cards.get("BSCALE", 1)
    stored = quantised(np.nan_to_num(counts), dtype, None, cards.get("BLANK"))
    stored[np.isnan(counts)] = cards.get("BLANK", 0)
    return stored, cards


def _new_unit(kind: "type[ImageHDU]", image: Image, pixels: np.ndarray) -> "ImageHDU":
    """FITS marks gaps with NaN in floats, and with `BLANK` in integers."""
    if pixels.dtype.kind == "f":
        return kind(np.where(is_nodata(pixels, image.nodata), np.nan, pixels))
    unit = kind(pixels)
    if image.nodata is not None and float(image.nodata).is_integer():
        unit.header["BLANK"] = int(image.nodata) - int(unit.header.get("BZERO", 0))
    return unit


def write(path: Path, images: Sequence[Image]) -> None:
    fits = require("astropy.io.fits", "fits", "FITS")
    images = [as_stored(image) if "fits" in image.details else image for image in images]
    if any(image.alpha is not None or image.axes.endswith("S") for image in images):
        raise Refusal("FITS cannot hold interleaved colour or alpha; write a .tif instead")
    arrays = [np.asarray(image.pixels[(slice(None),) * len(image.axes)]) for image in images]
    if "fits" not in images[0].details:
        kinds = [fits.PrimaryHDU] + [fits.ImageHDU] * (len(images) - 1)
        fits.HDUList(list(map(_new_unit, kinds, images, arrays))).writeto(path)
        return
    with _opened(images[0].details["fits"]["source"]) as units:
        for image, pixels in zip(images, arrays, strict=True):
            number, header = image.details["fits"]["unit"], image.details["fits"]["header"].copy()
            stored, cards = _stored(image, pixels)
            for key in (*_SCALING, "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM"):
                header.remove(key, ignore_missing=True)
            kind = type(units[number])
            lossless = (
                {"compression_type": "GZIP_2", "quantize_level": 0} if kind is fits.CompImageHDU else {}
            )
            units[number] = kind(stored, header, do_not_scale_image_data=True, **lossless)
            units[number].header.update(cards)
        summed = any("CHECKSUM" in image.details["fits"]["header"] for image in images)
        units.writeto(path, output_verify="ignore", checksum=summed)
