"""What a file states of its values is read, and written back."""

import struct
import warnings
from fractions import Fraction
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, ImageOps, PngImagePlugin

import nlrd_jax as nlrd
from nlrd_jax import io
from nlrd_jax.io._provenance import stated_tone_curve
from nlrd_jax.io._regrid import regridded, regridding_of
from nlrd_jax.io.files import check_holds

GRAY = nlrd.samples.load("camera")[100:148, 200:264].astype("u1")
COLOUR = np.dstack([GRAY, GRAY // 2, 255 - GRAY])
CAMERA = Image.Exif()
CAMERA[0x010F] = "Maker"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def png(name, kind, body, **options):
    (chunks := PngImagePlugin.PngInfo()).add(kind, body)
    Image.fromarray(COLOUR).save(name, pnginfo=chunks, **options)
    return io.read_image(name)


def copied(source, target, scale=1):
    """The warnings from copying a file."""
    with warnings.catch_warnings(record=True, action="always") as said:
        image = io.read_image(source)
        io.write_image(target, regridded(image, regridding_of(image, Fraction(scale))))
    return " ".join(str(x.message) for x in said)


@pytest.mark.parametrize(
    ("kind", "body", "curve"),
    [
        (b"gAMA", struct.pack(">I", 100_000), "linear"),
        (b"gAMA", struct.pack(">I", 45_455), "camera"),
        (b"cICP", bytes([1, 8, 0, 1]), "linear"),
        (b"cICP", bytes([9, 16, 0, 1]), "linear"),
        (b"cICP", bytes([12, 13, 0, 1]), "camera"),
    ],
)
def test_a_stated_curve_comes_before_a_cameras_name(kind, body, curve):
    assert stated_tone_curve(png("a.png", kind, body, exif=CAMERA)) == curve
    assert stated_tone_curve(png("b.png", kind, body)) == curve


@pytest.mark.parametrize("name", ["a.jpg", "a.tif", "a.webp"])
def test_a_profile_and_a_cameras_name_count_in_any_format(name):
    primaries = (0.64, 0.33, 1.0, 0.3, 0.6, 1.0, 0.15, 0.06, 1.0)
    straight = imagecodecs.cms_profile("rgb", whitepoint=(0.3127, 0.329, 1.0), primaries=primaries, gamma=1.0)
    for stated, curve in ({}, "camera"), ({"icc_profile": bytes(straight)}, "linear"):
        Image.fromarray(COLOUR).save(name, exif=CAMERA, **stated)
        assert stated_tone_curve(io.read_image(name)) == curve


@pytest.mark.parametrize("depth", [8, 10, 12])
@pytest.mark.parametrize("pixels", [GRAY, COLOUR], ids=["gray", "colour"])
def test_depth_and_code_points_go_from_heic_to_avif_to_png_and_back(pixels, depth):
    mode = ("L" if pixels.ndim == 2 else "RGB") + ";16" * (depth > 8)
    file = pillow_heif.from_bytes(
        mode, (64, 48), (pixels * np.uint16(257) if depth > 8 else pixels).tobytes()
    )
    file.info["bit_depth"] = depth
    file.save("a.heic", quality=98, chroma=444, color_primaries=9, transfer_characteristics=18)
    for source, target in ("a.heic", "b.avif"), ("b.avif", "c.heic"), ("c.heic", "d.png"):
        assert copied(source, target) == ""
        image = io.read_image(target)
        assert image.details["cicp"] == (9, 18) and image.pixels.itemsize == 1 + (depth > 8)
        assert np.abs(image.pixels * (255 / image.full_scale) - pixels).mean() < 3
    assert io.read_image("c.heic").details.get("depth", 8) == depth
    said = copied("a.heic", "e.jpg")
    assert "primaries" in said and ("bit depth" in said) == (depth > 8)


def dng(name, light, matrix, neutral):
    def ratios(values):
        return [x for value in np.ravel(values) for x in (round(1e4 * value), 10_000)]

    tags = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2)), (50706, "B", 4, (1, 4, 0, 0))]
    tags += [(50708, "s", 0, "Test"), (50717, "H", 1, 4095), (50721, "2i", 9, ratios(matrix))]
    tags += [(50728, "2I", 3, ratios(neutral))]
    tifffile.imwrite(name, light.clip(0, 4095).astype("u2"), photometric="cfa", extratags=tags, metadata=None)
    return io.read_image(name).pixels


@pytest.mark.parametrize("name", ["a.dng", "a.tif", "a.unknown"])
def test_raw_values_do_not_depend_on_the_frames_brightest_or_on_its_name(name):
    for glint in 1000, 3500:
        light = np.where(np.arange(64**2).reshape(64, 64) == 650, glint, 1000)
        assert dng(name, light, np.eye(3), [1, 1, 1])[40, 40, 1] == pytest.approx(
            65535 * 1000 / 4095, rel=0.01
        )


def test_a_clipped_raw_channel_stays_at_full_scale():
    overlap = np.array([[0.6, 0.3, 0.1], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]]) * [[0.6], [1], [0.8]]
    matrix = overlap @ [[3.24, -1.54, -0.5], [-0.97, 1.88, 0.04], [0.06, -0.2, 1.06]]
    light = np.tile([[0.9, 1], [1, 0.3]], (32, 64)) * np.linspace(500, 7000, 128)
    red = dng("a.dng", light, matrix, [0.6, 1, 0.8])[32, 8:-8, 0].astype(int)
    assert red[-1] == 65535 and np.diff(red).min() > -100


def test_a_jpegs_further_segments_are_named_and_its_xmp_turns_it():
    def segment(marker, data):
        return bytes([0xFF, marker]) + struct.pack(">H", len(data) + 2) + data

    extra = segment(0xE1, b"http://ns.adobe.com/xmp/extension/\0" + bytes(40)) + segment(0xEB, b"JP\0\1")
    xmp = b'<x:xmpmeta><rdf:Description tiff:Orientation="8" xmpNote:HasExtendedXMP="0A"/></x:xmpmeta>'
    Image.fromarray(GRAY).save("a.jpg", xmp=xmp, extra=extra, quality=95)
    said = copied("a.jpg", "b.jpg")
    assert "extended XMP" in said and "APP11" in said and b"HasExtended" not in Path("b.jpg").read_bytes()
    assert np.abs(np.asarray(ImageOps.exif_transpose(Image.open("b.jpg"))) - 1.0 * np.rot90(GRAY)).mean() < 3


@pytest.mark.parametrize(("name", "side"), [("a.webp", 16_384), ("a.jpg", 65_501), ("a.avif", 32_769)])
def test_a_side_that_is_too_long_is_refused_before_the_work(name, side):
    with pytest.raises(ValueError, match="cannot hold a side"):
        check_holds(name, [io.Image.plain(np.zeros((8, side, 3), "u1"))], [np.dtype("u1")], False)


def test_fluxes_and_pixel_sizes_follow_the_grid():
    cards = {"PHOTFLAM": 2e-19, "MAGZPT": 25.0, "PHOTZPT": -21.1, "BUNIT": "Jy/pixel"}
    fits.writeto("a.fits", GRAY.astype("f4"), fits.Header(cards))
    assert "BUNIT" in copied("a.fits", "b.fits", 3)
    new, ratio = fits.getheader("b.fits"), fits.getdata("b.fits").sum() / GRAY.sum()
    assert ratio * new["PHOTFLAM"] / 2e-19 == pytest.approx(1) and new["PHOTZPT"] == -21.1
    assert new["MAGZPT"] - 2.5 * np.log10(ratio) == pytest.approx(25)
    io.write_image("a.png", io.Image.plain(GRAY, details={"png": [(b"sCAL", b"\x010.5\x001e-3")]}))
    copied("a.png", "b.png", 2)
    assert dict(io.read_image("b.png").details["png"])[b"sCAL"] == b"\x010.25\x000.0005"


def test_a_soft_alpha_is_interpolated():
    ramp = np.broadcast_to(4 * np.arange(64, dtype="u1"), GRAY.shape)
    Image.fromarray(np.dstack([COLOUR, ramp])).save("a.png")
    copied("a.png", "b.png", 4)
    np.testing.assert_allclose(io.read_image("b.png").pixels[9, 4:-4, 3], np.arange(4, 252) - 1.5, atol=0.51)
