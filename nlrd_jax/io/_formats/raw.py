"""A camera's raw file, developed to linear light by LibRaw. It can only be read."""

from pathlib import Path

import imagecodecs

from nlrd_jax.errors import require
from nlrd_jax.io.image import Image, ReadOptions

# The white and the primaries of sRGB, as xyY.
_WHITE = (0.3127, 0.329, 1.0)
_PRIMARIES = (0.64, 0.33, 1.0, 0.3, 0.6, 1.0, 0.15, 0.06, 1.0)


def read(path: Path, options: ReadOptions) -> list[Image]:
    rawpy = require("rawpy", "raw", "A camera's raw file")
    with path.open("rb") as stream, rawpy.imread(stream) as file:
        options.check_size((file.sizes.height, file.sizes.width, 3))
        pixels = file.postprocess(gamma=(1, 1), no_auto_bright=True, use_camera_wb=True, output_bps=16)
    if pixels.shape[-1] == 1:
        pixels, profile = pixels[..., 0], imagecodecs.cms_profile("gray", whitepoint=_WHITE, gamma=1.0)
    else:
        profile = imagecodecs.cms_profile("rgb", whitepoint=_WHITE, primaries=_PRIMARIES, gamma=1.0)
    return [Image.plain(pixels, icc=bytes(profile), details={"holds": ["camera settings"]})]
