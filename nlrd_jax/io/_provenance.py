"""What a file's metadata says of the instrument that made it."""

import warnings

from PIL import ExifTags
from PIL import Image as Pillow

from nlrd_jax.io._colour import stated_curve
from nlrd_jax.io._pixel_size import pixel_size
from nlrd_jax.io.image import Image

# FITS keywords by which a header says that its values are an instrument's measurements.
_MEASURED = ("BUNIT", "TELESCOP", "INSTRUME", "EXPTIME", "GAIN", "EGAIN", "CTYPE1")


def _states_measurements(image: Image) -> bool:
    """Whether it has a place on Earth, a physical unit, a pixel size or spectral bands, or is a raw file."""
    details = image.details
    return bool(
        "geo" in details
        or any(key in details.get("fits", {}).get("header", ()) for key in _MEASURED)
        or details.get("tiff", {}).get("ome")
        or "camera settings" in details.get("holds", ())
        or pixel_size(image)
        or image.colour not in ("gray", "rgb")
    )


def _names_its_camera(image: Image) -> bool:
    """Whether its EXIF or its TIFF tags have a camera's make or model."""
    exif = Pillow.Exif()
    with warnings.catch_warnings(action="ignore"):
        exif.load(image.details.get("exif", b""))
        tags = {*exif, *image.details.get("tiff", {}).get("text", ())}
    return ExifTags.Base.Make in tags or ExifTags.Base.Model in tags


def stated_tone_curve(image: Image) -> str:
    """The `tone_curve` of `restore` that the metadata implies. The file's type alone implies none."""
    stated = stated_curve(image)
    if stated in ("linear", "other") or _states_measurements(image):
        return "linear"
    # Only the pixels show whether the blur came before the encoding.
    return "camera" if stated or _names_its_camera(image) else "auto"
