"""The file of `--mask`."""

from pathlib import Path

import numpy as np

from nlrd_jax.io import read_image


def read_mask(path: Path, max_pixels: int) -> np.ndarray:
    """True where no channel of the image is 0."""
    image = read_image(path, max_pixels=max_pixels)
    observed = abs(image.pixels) > 0
    return observed if image.channel_axis is None else observed.all(image.channel_axis)
