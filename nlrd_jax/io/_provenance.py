"""What a file's metadata says of the instrument that made it."""

import warnings

from PIL import ExifTags
from PIL import Image as Pillow

from nlrd_jax.io._pixel_size import pixel_size
from nlrd_jax.io.image import Image


def is_raw(image: Image) -> bool:
    """Whether it was developed from a camera's raw file, and so is a photograph in linear light."""
    return "camera settings" in image.details.get("holds", ())


def holds_measurements(image: Image) -> bool:
    """Whether it is a satellite's, a telescope's or a microscope's, or a camera's raw file."""
    details = image.details
    return bool(
        {"geo", "fits", "zarr"} & set(details)
        or details.get("tiff", {}).get("ome")
        or is_raw(image)
        or pixel_size(image)
        or image.colour not in ("gray", "rgb")
    )


def names_its_camera(image: Image) -> bool:
    """Whether its EXIF has a camera's make or model."""
    exif = Pillow.Exif()
    with warnings.catch_warnings(action="ignore"):
        exif.load(image.details.get("exif", b""))
        return ExifTags.Base.Make in exif or ExifTags.Base.Model in exif
