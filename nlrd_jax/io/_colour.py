"""What a file states of its colours: an ICC profile, PNG's chunks, or the code points of ITU-T H.273."""

import io
import struct

from PIL import Image as Pillow
from PIL import ImageCms

from nlrd_jax.io.image import Image, Metadata

# The codes of the primaries and of the transfer curve.
SRGB = 1, 13
_UNSPECIFIED, _LINEAR = 2, 8
# The curves that are a power of about 2.2, as sRGB is.
_LIKE_SRGB = (1, 4, 5, 6, 7, 11, 12, 13, 14, 15)
# The light at half of full scale under such a curve, from a gamma of 2.8 to one of 1.6.
_MID_GRAY = 0.14, 0.33


def with_code_points(details: Metadata, primaries: int, transfer: int) -> Metadata:
    """An image's details, with these codes. Those that any reader would assume cannot be lost."""
    is_usual = primaries in (SRGB[0], _UNSPECIFIED) and transfer in (SRGB[1], _UNSPECIFIED)
    holds = details.get("holds", []) + ["colour primaries and transfer curve"] * (not is_usual)
    return details | {"cicp": (primaries, transfer), "holds": holds}


def code_points(image: Image) -> tuple[int, int] | None:
    """The codes for a format that states its colours so."""
    if "cicp" in image.details:
        return image.details["cicp"]  # type: ignore[no-any-return]
    return (SRGB[0], _LINEAR) if not image.icc and stated_curve(image) == "linear" else None


def _of_profile(icc: bytes) -> float | None:
    try:
        profile = ImageCms.ImageCmsProfile(io.BytesIO(icc))
        mode = {"GRAY": "L", "RGB ": "RGB"}[profile.profile.xcolor_space]
        gray = Pillow.new("L", (1, 1), 128).convert(mode)
        lab = ImageCms.profileToProfile(gray, profile, ImageCms.createProfile("LAB"), outputMode="LAB")
    except (OSError, KeyError, ImageCms.PyCMSError):  # A profile that cannot be read states nothing.
        return None
    return ((lab.getpixel((0, 0))[0] / 2.55 + 16) / 116) ** 3  # type: ignore[index,union-attr]


def stated_curve(image: Image) -> str | None:
    """The transfer curve, if the file states one: "linear", "srgb" for any like it, or "other"."""
    chunks, (_, transfer) = dict(image.details.get("png", ())), image.details.get("cicp", (0, _UNSPECIFIED))
    # In PNG the codes override a profile, and elsewhere a profile overrides them.
    light = _of_profile(image.icc) if image.icc and b"cICP" not in chunks else None
    if light is None and transfer != _UNSPECIFIED:
        return "linear" if transfer == _LINEAR else "srgb" if transfer in _LIKE_SRGB else "other"
    if light is None and b"sRGB" in chunks:
        return "srgb"
    if light is None and any(gamma := chunks.get(b"gAMA", b"")) and len(gamma) == 4:
        light = 0.5 ** (1e5 / struct.unpack(">I", gamma)[0])
    if light is None:
        return None
    return "linear" if abs(light - 0.5) < 0.04 else "srgb" if _MID_GRAY[0] < light < _MID_GRAY[1] else "other"
