"""GeoTIFF, through rasterio."""

import base64
import contextlib
import functools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nlrd_jax.errors import require
from nlrd_jax.io.image import Image, Index, ReadOptions, Refusal, Windowed

_BLOCK = 256
_BAND_FIELDS = ("descriptions", "scales", "offsets", "units")


@contextlib.contextmanager
def _opened(path: Path, mode: str = "r", **profile: Any) -> Iterator[Any]:
    rasterio = require("rasterio", "geo", "GeoTIFF")
    # A side file would be left behind under the temporary name, and the default cache grows with the scene.
    settings = {"GDAL_CACHEMAX": 2**26} | (
        {"GDAL_PAM_ENABLED": "NO", "GDAL_TIFF_INTERNAL_MASK": "YES"} if mode == "w" else {}
    )
    with rasterio.Env(**settings):
        with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
            dataset = rasterio.open(path, mode, driver="GTiff", **profile)
        with dataset:
            yield dataset


def _window(path: Path, mask: bool, index: Index) -> np.ndarray:
    with _opened(path) as file:
        spans: Any = index[-2:]
        window = tuple(span.indices(n)[:2] for span, n in zip(spans, file.shape, strict=True))
        if mask:
            return file.read_masks(1, window=window)
        return file.read(window=window)[index[0] if len(index) == 3 else 0]


def read(path: Path, options: ReadOptions) -> list[Image]:
    with _opened(path.absolute()) as file:
        options.check_size((file.count, *file.shape))
        meanings = [meaning.name for meaning in file.colorinterp]
        if "palette" in meanings:
            raise Refusal(
                "is a map of classes with a palette, which has no blur to undo; expand it to RGB first"
            )
        if file.subdatasets:
            raise Refusal("holds several georeferenced images; split it with gdal_translate -sds")
        gcps, gcp_crs = file.gcps
        # Plain values only, so that a Zarr store can carry them as JSON.
        geo = {
            "crs": file.crs.to_wkt() if file.crs else gcp_crs.to_wkt() if gcp_crs else None,
            "transform": None if file.transform.is_identity else list(file.transform)[:6],
            "gcps": [point.asdict() for point in gcps],
            "rpcs": file.rpcs.to_dict() if file.rpcs else None,
            "meanings": meanings,
            "interleave": file.profile.get("interleave", "pixel"),
            "tags": [
                {key: text for key, text in file.tags(band).items() if not key.startswith("STATISTICS_")}
                for band in range(file.count + 1)
            ],
        } | {field: list(getattr(file, field)) for field in _BAND_FIELDS}
        shape = (file.count, *file.shape) if file.count > 1 else file.shape
        has_mask = [flag.name for flag in file.mask_flag_enums[0]] == ["per_dataset"]
        reader = functools.partial(_window, path.absolute())
        profile = file.tags(ns="COLOR_PROFILE").get("SOURCE_ICC_PROFILE")
        image = Image(
            Windowed(shape, np.dtype(file.dtypes[0]), functools.partial(reader, False)),
            "SYX"[-len(shape) :],
            alpha=meanings.index("alpha") if "alpha" in meanings else None,
            colour="rgb" if meanings[:3] == ["red", "green", "blue"] else "gray",
            nodata=file.nodata,
            valid=Windowed(file.shape, np.dtype(np.uint8), functools.partial(reader, True))
            if has_mask
            else None,
            icc=base64.b64decode(profile) if profile else None,
            details={"geo": geo},
        )
    return [image]


def is_needed(image: Image) -> bool:
    """Whether a plain TIFF would lose something."""
    return "geo" in image.details and image.axes in ("YX", "SYX")


def write(path: Path, image: Image) -> None:
    rasterio = require("rasterio", "geo", "GeoTIFF")
    geo, (height, width) = image.details["geo"], image.pixels.shape[-2:]
    profile = {
        "width": width,
        "height": height,
        "count": image.channels,
        "dtype": image.pixels.dtype.name,
        "nodata": image.nodata,
        "crs": geo["crs"],
        "transform": geo["transform"] and rasterio.Affine(*geo["transform"]),
        "gcps": [rasterio.control.GroundControlPoint(**point) for point in geo["gcps"]] or None,
        "rpcs": geo["rpcs"] and rasterio.rpc.RPC(**geo["rpcs"]),
        "photometric": "rgb" if image.colour == "rgb" else "minisblack",
        "interleave": geo["interleave"],
    }
    if image.icc:
        profile["source_icc_profile"] = base64.b64encode(image.icc).decode()
    layout = {"tiled": min(height, width) > _BLOCK, "compress": "deflate", "zlevel": 3, "bigtiff": "if_safer"}
    with _opened(path, "w", **profile, **layout) as file:
        file.colorinterp = [rasterio.enums.ColorInterp[name] for name in geo["meanings"]]
        for band, tags in enumerate(geo["tags"]):
            file.update_tags(band, **tags)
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
                file.write(block, window=window)
                if image.valid is not None:
                    file.write_mask(image.valid[rows, columns], window=window)
