"""The pictures that phones, cameras and browsers make."""

import struct
from pathlib import Path
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, ImageOps, IptcImagePlugin

import nlrd_jax as nlrd
from nlrd_jax import io

pillow_heif.register_heif_opener()
PHOTO = nlrd.samples.load("chelsea", colour=True)[80:128, 120:184].astype("u1")
PROFILE = bytes(imagecodecs.cms_profile("adobergb"))


@pytest.mark.parametrize("name", ["a.webp", "a.avif", "a.heic", "a.jfif"])
def test_orientation_profile_and_exif_are_kept(name, restore):
    exif = Image.Exif()
    exif[0x010F], exif[0x0112] = "Maker", 6
    Image.fromarray(PHOTO).save(name, quality=95, exif=exif.tobytes(), icc_profile=PROFILE)
    assert restore(name, f"b{name}")[::2] == (0, [])
    before, after = (ImageOps.exif_transpose(Image.open(x)) for x in (name, f"b{name}"))
    assert (
        after.size == before.size == (48, 64) and nlrd.psnr(np.asarray(after, float), np.asarray(before)) > 35
    )
    assert after.info["icc_profile"] == PROFILE and after.getexif()[0x010F] == "Maker"


@pytest.mark.parametrize(
    ("name", "mode"),
    [("a.bmp", "RGB"), ("a.bmp", "L"), ("a.bmp", "P"), ("a.webp", "RGB"), ("a.webp", "RGBA")],
)
def test_what_was_lossless_stays_so(name, mode, run):
    picture = Image.fromarray(PHOTO).convert(mode)
    if mode == "RGBA":
        picture.putalpha(picture.getchannel("R"))
    picture.save(name, lossless=True, exact=True)
    io.write_image(f"b{name}", io.read_image(name))
    assert np.array_equal(Image.open(f"b{name}"), picture.convert("RGB") if mode == "P" else picture)


@pytest.mark.parametrize("name", ["a.webp", "a.avif", "a.bmp"])
def test_an_opaque_alpha_is_no_obstacle(name, run):
    io.write_image(name, io.Image.plain(np.dstack([PHOTO, np.full(PHOTO.shape[:2], 255, "u1")])))
    assert nlrd.psnr(1.0 * io.read_image(name).pixels, PHOTO) > 38


def test_an_animation_is_refused(restore):
    Image.fromarray(PHOTO).save("a.webp", save_all=True, append_images=[Image.fromarray(PHOTO[::-1])])
    assert "several frames" in restore("a.webp", "b.png")[2][0]


def test_a_raw_file_is_developed_to_linear_light(run):
    light = np.repeat([2000, 4000, 16000], 32)[None].repeat(64, 0).astype("u2")
    identity = [x for value in np.eye(3, dtype=int).ravel().tolist() for x in (value, 1)]
    tags = [
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50708, "s", 0, "Test"),
        (50717, "H", 1, 65535),
        (50721, "2i", 9, identity),
        (50728, "2I", 3, (1, 1) * 3),
    ]
    tifffile.imwrite("a.dng", light, photometric="cfa", extratags=tags, metadata=None)
    dark, middle, bright = io.read_image("a.dng").pixels[32, 16::32, 1].astype(float)
    assert [middle / dark, bright / dark] == pytest.approx([2, 8], rel=0.01)
    assert run("restore", "a.dng", "-k", "none", "-m", "tikhonov")[0] == 0
    assert (
        io.read_image("a.dng.restored.tif").icc
        and "can be written" in run("restore", "a.dng", "-o", "b.dng")[2][0]
    )


def test_iptc_is_kept_in_silence(restore):
    record = b"\x1c\x02\x74\x00\x06Credit\x00"
    block = b"Photoshop 3.0\x008BIM\x04\x04\0\0" + struct.pack(">I", 11) + record
    Image.fromarray(PHOTO).save("a.jpg", extra=b"\xff\xed" + struct.pack(">H", len(block) + 2) + block)
    assert restore("a.jpg", "b.jpg")[::2] == (0, [])
    assert IptcImagePlugin.getiptcinfo(Image.open("b.jpg")) == {(2, 116): b"Credit"}


@pytest.mark.parametrize("progressive", [False, True])
def test_a_lost_video_is_named_and_no_longer_promised(progressive, restore):
    xmp = (
        b'<d xmlns:GCamera="a" xmlns:Container="b" xmlns:dc="c" GCamera:MotionPhoto="1" dc:title="Cat">'
        b'<Container:Directory><Container:Item Semantic="MotionPhoto"/></Container:Directory></d>'
    )
    Image.fromarray(PHOTO).save("a.jpg", xmp=xmp, progressive=progressive)
    Path("a.jpg").write_bytes(Path("a.jpg").read_bytes() + b"\0\0\0\x10ftypmp42")
    assert "appended video" in restore("a.jpg", "b.jpg")[2][0]
    kept = ElementTree.fromstring(Image.open("b.jpg").info["xmp"])
    assert kept.attrib == {"{c}title": "Cat"} and not list(kept)


@pytest.mark.parametrize(("shape", "is_refused"), [((32, 32), True), ((3, 32, 32), False)])
def test_a_bayer_mosaic_is_refused(shape, is_refused, restore, rng):
    fits.writeto("a.fits", rng.uniform(size=shape), fits.Header({"BAYERPAT": "GRBG"}))
    code, _, complaints = restore("a.fits", "b.fits")
    assert code == is_refused and ("Bayer" in "".join(complaints)) == is_refused


def test_a_folder_run_says_what_it_passed_over(restore):
    Path("in/more").mkdir(parents=True)
    Image.fromarray(PHOTO).save("in/a.png")
    for name in ("clip.mov", ".hidden"):
        Path("in", name).touch()
    assert "passed over what is no image: clip.mov, more/\n" in restore("in", "out")[1]
