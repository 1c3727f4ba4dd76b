"""PGM and PPM, in their own units. (Pillow rescales them.)"""

from collections.abc import Sequence
from pathlib import Path

import netpbmfile
import numpy as np

from nlrd_jax.io.image import Image, ReadOptions, Refusal


def read(path: Path, options: ReadOptions) -> list[Image]:
    with netpbmfile.NetpbmFile(path) as file:
        options.check_size((file.frames, file.height, file.width, file.depth))
        if file.frames > 1:
            raise Refusal("holds more than one image; split it, or save it as a TIFF stack")
        return [Image.plain(file.asarray().reshape(file.shape), white=int(file.maxval))]


def write(path: Path, images: Sequence[Image]) -> None:
    (image,) = images
    pixels = image.picture("PGM or PPM", (np.uint8, np.uint16), ("gray", "rgb"), alpha=False)
    netpbmfile.imwrite(
        path, pixels, magicnumber="P5" if pixels.ndim == 2 else "P6", maxval=int(image.full_scale)
    )
