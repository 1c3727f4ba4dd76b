"""GeoTIFF, through rasterio."""

import base64
import contextlib
import functools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nlrd_jax.errors import require
from nlrd_jax.io.image import Image, Index, Metadata, ReadOptions, Refusal, Windowed

if TYPE_CHECKING:
    from numpy.typing import DTypeLike
    from rasterio.io import DatasetReader, DatasetWriter


_BLOCK = 256
# GDAL makes these up from the file, or they are read in another way.
_OWN_DOMAINS = ("IMAGE_STRUCTURE", "DERIVED_SUBDATASETS", "SUBDATASETS", "RPC", "COLOR_PROFILE")
_BAND_FIELDS = ("descriptions", "scales", "offsets", "units")


@contextlib.contextmanager
def _opened(
    path: Path, mode: str = "r", as_stored: bool = False, **profile: object
) -> Iterator["DatasetReader | DatasetWriter"]:
    rasterio = require("rasterio", "geo", "GeoTIFF")
    settings = {
        "GDAL_CACHEMAX": 2**26,  # the default grows with the scene
        "GDAL_TIFF_INTERNAL_MASK": "YES",
        # In a "Point" file, GDAL 3.10 shifts control points the same way on reading and on writing.
        "GTIFF_POINT_GEO_IGNORE": as_stored,
    }
    with rasterio.Env(**settings):
        with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
            dataset = rasterio.open(path, mode, driver="GTiff", **profile)
        with dataset:
            yield dataset


def _window(path: Path, kind: str, white: int | None, index: Index) -> np.ndarray:
    """Pixels, inverted if `white` is given; GDAL's one mask for all bands; or each band's gaps."""
    with _opened(path) as file:
        spans: Any = index[-2:]
        window = tuple(span.indices(n)[:2] for span, n in zip(spans, file.shape, strict=True))
        if kind == "valid":
            return file.read_masks(1, window=window)
        values = file.read(window=window) if kind == "pixels" else file.read_masks(window=window) == 0
        return (values if white is None else white - values)[index[0] if len(index) == 3 else 0]


def _domains(file: "DatasetReader", band: int) -> dict[str, dict[str, str]]:
    return {
        name: file.tags(band, name) for name in file.tag_namespaces(band) if name and name not in _OWN_DOMAINS
    }


def _described(file: "DatasetReader") -> Metadata:
    """Plain values only, so that a Zarr store can carry them as JSON."""
    (gcps, gcp_crs), bands = file.gcps, range(file.count + 1)
    crs = file.crs or gcp_crs
    if gcps:
        with _opened(file.name, as_stored=True) as stored:
            gcps = stored.gcps[0]
    geo = {
        "crs": crs.to_wkt(version="WKT2_2019") if crs else None,
        "transform": None if file.transform.is_identity else list(file.transform)[:6],
        "gcps": [point.asdict() for point in gcps],
        "rpcs": file.rpcs.to_dict() if file.rpcs else None,
        "meanings": [meaning.name for meaning in file.colorinterp],
        "interleave": file.profile.get("interleave", "pixel"),
        "tags": [
            {key: text for key, text in file.tags(band).items() if not key.startswith("STATISTICS_")}
            for band in bands
        ],
        "domains": [_domains(file, band) for band in bands],
    } | {field: list(getattr(file, field)) for field in _BAND_FIELDS}
    present = {
        "CRS": crs,
        "georeferencing": geo["transform"],
        "control points": gcps,
        "RPCs": file.rpcs,
        "GDAL tags": any(set(tags) - {"AREA_OR_POINT"} for tags in geo["tags"]),
        "band scales": set(file.scales) != {1} or any(file.offsets),
        "band names and units": any(file.descriptions + file.units),
    } | {f"tag domain {name}": True for domains in geo["domains"] for name in domains}
    return geo | {"holds": [name for name, value in present.items() if value]}


def read(path: Path, options: ReadOptions, premultiplied: bool) -> list[Image]:
    with _opened(path.absolute()) as file:
        options.check_size((file.count, *file.shape))
        geo, dtype = _described(file), np.dtype(file.dtypes[0])
        meanings, structure = (
            geo["meanings"],
            file.tags(ns="IMAGE_STRUCTURE") | file.tags(1, "IMAGE_STRUCTURE"),
        )
        if "palette" in meanings:
            raise Refusal(
                "is a map of classes with a palette, which has no blur to undo; expand it to RGB first"
            )
        if file.subdatasets:
            raise Refusal("holds several georeferenced images; split it with gdal_translate -sds")
        white = 2 ** int(structure["NBITS"]) - 1 if "NBITS" in structure and dtype.kind == "u" else None
        inverted = None
        if structure.get("MINISWHITE") == "YES":
            if file.count > 1 or dtype.kind != "u":
                raise Refusal(
                    "is min-is-white with several bands or a signed type; convert it to min-is-black"
                )
            inverted = geo["inverted"] = white or int(np.iinfo(dtype).max)
        shape = (file.count, *file.shape) if file.count > 1 else file.shape
        flags = {flag.name for band in file.mask_flag_enums for flag in band}

        def windowed(
            kind: str, shape: tuple[int, ...], dtype: "DTypeLike", white: int | None = None
        ) -> Windowed:
            return Windowed(shape, np.dtype(dtype), functools.partial(_window, path.absolute(), kind, white))

        profile = file.tags(ns="COLOR_PROFILE").get("SOURCE_ICC_PROFILE")
        image = Image(
            windowed("pixels", shape, dtype, inverted),
            "SYX"[-len(shape) :],
            alpha=meanings.index("alpha") if "alpha" in meanings else None,
            premultiplied=premultiplied,
            colour="rgb" if meanings[:3] == ["red", "green", "blue"] else "gray",
            nodata=file.nodata if inverted is None or file.nodata is None else inverted - file.nodata,
            valid=windowed("valid", file.shape, np.uint8)
            if "per_dataset" in flags and "alpha" not in flags
            else None,
            missing=None if flags == {"all_valid"} else windowed("missing", shape, bool),
            white=white,
            icc=base64.b64decode(profile) if profile else None,
            details={"geo": geo, "holds": geo["holds"]},
        )
    return [image]


def is_needed(image: Image) -> bool:
    """Whether a plain TIFF would lose something."""
    return "geo" in image.details and image.axes in ("YX", "SYX")


def _check_room_for_directory(path: Path, image: Image) -> None:
    """GDAL 3.12 crashes if it cannot write the file's directory when it adds a mask, so try as many bytes."""
    blocks = image.channels * math.prod(math.ceil(n / _BLOCK) for n in image.pixels.shape[-2:])
    offsets = 16 * max(blocks, image.channels * min(image.pixels.shape[-2], 2**16))
    path.write_bytes(bytes(4096 + 2 * offsets + 4 * len(repr(image.details["geo"])) + len(image.icc or b"")))
    path.unlink()


def write(path: Path, image: Image) -> None:
    rasterio = require("rasterio", "geo", "GeoTIFF")
    geo, (height, width) = image.details["geo"], image.pixels.shape[-2:]
    inverted = geo.get("inverted")
    profile = {
        "width": width,
        "height": height,
        "count": image.channels,
        "dtype": image.pixels.dtype.name,
        "nodata": image.nodata if inverted is None or image.nodata is None else inverted - image.nodata,
        "crs": geo["crs"],
        "transform": geo["transform"] and rasterio.Affine(*geo["transform"]),
        "rpcs": geo["rpcs"] and rasterio.rpc.RPC(**geo["rpcs"]),
        "photometric": "rgb" if image.colour == "rgb" else "minisblack" if inverted is None else "miniswhite",
        "interleave": geo["interleave"],
    }
    if image.premultiplied:
        profile["alpha"] = "premultiplied"
    if image.white and image.pixels.dtype.kind == "u":
        profile["nbits"] = image.white.bit_length()
    if image.icc:
        profile["source_icc_profile"] = base64.b64encode(image.icc).decode()
    layout = {"tiled": min(height, width) > _BLOCK, "compress": "deflate", "zlevel": 3, "bigtiff": "if_safer"}
    if image.valid is not None:
        _check_room_for_directory(path, image)
    with _opened(path, "w", bool(geo["gcps"]), **profile, **layout) as file:
        if image.valid is not None:
            # The mask must exist before a NODATA_VALUES tag can stand in for it.
            file.write_mask(image.valid[:1, :1], window=rasterio.windows.Window(0, 0, 1, 1))
        file.colorinterp = [rasterio.enums.ColorInterp[name] for name in geo["meanings"]]
        for band, tags in enumerate(geo["tags"]):
            file.update_tags(band, **tags)
        for band, domains in enumerate(geo.get("domains", ())):
            # rasterio can write only names and values, not a domain that is one document.
            for name in (name for name in domains if not name.startswith(("xml:", "json:"))):
                file.update_tags(band, name, **domains[name])
        if geo["gcps"]:
            points = [rasterio.control.GroundControlPoint(**point) for point in geo["gcps"]]
            file.gcps = points, rasterio.CRS.from_wkt(geo["crs"]) if geo["crs"] else rasterio.CRS()
        for field in _BAND_FIELDS:
            setattr(file, field, geo[field])
        for top in range(0, height, _BLOCK):
            for left in range(0, width, 8 * _BLOCK):
                rows, columns = (
                    slice(top, min(top + _BLOCK, height)),
                    slice(left, min(left + 8 * _BLOCK, width)),
                )
                block = (
                    image.pixels[:, rows, columns]
                    if image.axes == "SYX"
                    else image.pixels[rows, columns][None]
                )
                window = rasterio.windows.Window.from_slices(rows, columns)
                file.write(block if inverted is None else inverted - block, window=window)
                if image.valid is not None:
                    file.write_mask(image.valid[rows, columns], window=window)
