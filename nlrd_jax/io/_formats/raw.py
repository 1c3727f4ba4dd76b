"""A camera's raw file, developed to linear intensity by LibRaw. It can only be read."""

import importlib.util
from pathlib import Path

import imagecodecs
import tifffile

from nlrd_jax.errors import require
from nlrd_jax.io.image import Image, ReadOptions

# The white and the primaries of sRGB, as xyY.
_WHITE = (0.3127, 0.329, 1.0)
_PRIMARIES = (0.64, 0.33, 1.0, 0.3, 0.6, 1.0, 0.15, 0.06, 1.0)
_FULL_SCALE = 65535
# Without the last, a frame's own greatest value could become white.
_AS_MEASURED = {"gamma": (1, 1), "no_auto_bright": True, "output_bps": 16, "adjust_maximum_thr": 0.0}


def is_raw(path: Path, is_tiff: bool) -> bool:
    """Ask LibRaw. It is not asked of a plain TIFF, since it takes some that name a camera for raw files."""
    has_more = False
    if is_tiff:
        with tifffile.TiffFile(path) as file:
            first = file.pages.first
            has_more = "DNGVersion" in first.tags or (first.is_reduced and "Make" in first.tags)
            may_have_more = "Make" in first.tags and (
                first.subifds or not path.suffix.lower().startswith(".tif")
            )
        if not (has_more or may_have_more):
            return False
    if importlib.util.find_spec("rawpy") is None:
        return has_more
    rawpy = importlib.import_module("rawpy")
    try:
        with rawpy.RawPy() as file:
            file.open_file(str(path))
    except rawpy.LibRawError:
        return has_more and first.is_reduced
    return True


def read(path: Path, options: ReadOptions) -> list[Image]:
    rawpy = require("rawpy", "raw", "A camera's raw file")
    with path.open("rb") as stream, rawpy.imread(stream) as file:
        options.check_size((file.sizes.height, file.sizes.width, 3))
        white = min(file.camera_white_level_per_channel or [0]) or None
        settings = _AS_MEASURED | {"use_camera_wb": True, "user_sat": white}
        pixels = file.postprocess(**settings)
        # The colour matrix would take a channel that has clipped under full scale again.
        own = file.postprocess(
            **settings, output_color=rawpy.ColorSpace.raw, demosaic_algorithm=rawpy.DemosaicAlgorithm.LINEAR
        )
    if own.shape == pixels.shape:
        pixels[own > 0.998 * _FULL_SCALE] = _FULL_SCALE
    if pixels.shape[-1] == 1:
        pixels, profile = pixels[..., 0], imagecodecs.cms_profile("gray", whitepoint=_WHITE, gamma=1.0)
    else:
        profile = imagecodecs.cms_profile("rgb", whitepoint=_WHITE, primaries=_PRIMARIES, gamma=1.0)
    return [Image.plain(pixels, icc=bytes(profile), details={"holds": ["camera settings"]})]
