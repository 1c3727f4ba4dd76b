import io as bytes_io
import struct
import sys
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image as Pillow
from PIL import ImageCms, ImageOps

from nlrd_jax import io
from nlrd_jax.io.values import quantised

RGB = np.random.default_rng(0).integers(0, 65536, (18, 24, 3), np.uint16)
RGB8 = (RGB >> 8).astype(np.uint8)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def copied(path):
    """The path of a copy made by reading and writing."""
    target = path.with_name("copy-" + path.name)
    io.write_image(target, io.read_images(path))
    return target


@pytest.mark.parametrize("pixels", [RGB, RGB8, RGB[..., 0], RGB[..., :2], np.dstack([RGB, RGB[..., 0]])])
def test_png_keeps_every_bit(pixels, tmp_path):
    imagecodecs.imwrite(tmp_path / "a.png", np.ascontiguousarray(pixels))
    result = imagecodecs.imread(copied(tmp_path / "a.png"))
    assert result.dtype == pixels.dtype and np.array_equal(result, pixels)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("mode", ["1", "P"])
def test_bilevel_and_palette_read_as_shown(mode, suffix, tmp_path):
    picture = Pillow.fromarray(RGB8).convert(mode)
    picture.save(tmp_path / f"a{suffix}")
    assert np.array_equal(
        io.read_image(tmp_path / f"a{suffix}").pixels, picture.convert("L" if mode == "1" else "RGB")
    )


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif"])
def test_profile_and_resolution_are_kept(suffix, tmp_path):
    Pillow.fromarray(RGB8).save(tmp_path / f"a{suffix}", icc_profile=PROFILE, dpi=(300, 150))
    for other in (".png", ".jpg", ".tif"):
        io.write_image(tmp_path / f"b{other}", io.read_image(tmp_path / f"a{suffix}"))
        with Pillow.open(tmp_path / f"b{other}") as result:
            assert result.info["icc_profile"] == PROFILE
            assert tuple(map(float, result.info["dpi"])) == pytest.approx((300, 150), abs=0.1)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_once(orientation, tmp_path):
    exif = Pillow.Exif()
    exif[274] = orientation
    Pillow.fromarray(RGB8).save(tmp_path / "a.jpg", exif=exif)
    with Pillow.open(tmp_path / "a.jpg") as stored:
        raw, shown = np.array(stored), np.array(ImageOps.exif_transpose(stored))
    tifffile.imwrite(tmp_path / "a.tif", raw, extratags=[(274, "H", 1, orientation)])
    for name in ("a.jpg", "a.tif"):
        assert np.array_equal(io.read_image(tmp_path / name).pixels, shown)
    with Pillow.open(copied(tmp_path / "a.jpg")) as result:
        assert result.getexif()[274] == 1 and result.size == shown.shape[1::-1]


def test_pgm_keeps_its_units(tmp_path):
    (tmp_path / "a.pgm").write_bytes(b"P2\n# note\n3 1\n1000\n0 500 1000\n")
    assert copied(tmp_path / "a.pgm").read_bytes().endswith(b"1000\n" + struct.pack(">3H", 0, 500, 1000))


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        (RGB, {"byteorder": ">", "compression": "lzw"}),
        (RGB >> 4, {"bitspersample": 12}),
        (RGB[..., 0].astype("i2"), {"bigtiff": True}),
        (RGB.transpose(2, 0, 1) / 7, {"photometric": "rgb", "planarconfig": "separate"}),
        (np.dstack([RGB8, RGB8[..., 0]]), {"extrasamples": ["assocalpha"]}),
        (np.dstack([RGB8, RGB8[..., 0]]), {"photometric": "separated"}),
        (RGB8, {"photometric": "cielab"}),
        (
            RGB.reshape(2, 3, 12, 18),
            {"imagej": True, "metadata": {"axes": "ZCYX", "spacing": 0.3, "unit": "um"}},
        ),
        (RGB.reshape(2, 3, 12, 18), {"ome": True, "photometric": "minisblack", "metadata": {"axes": "TZYX"}}),
    ],
)
def test_tiff_comes_back_as_it_was(pixels, options, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", pixels, **options)
    with (
        tifffile.TiffFile(tmp_path / "a.tif") as source,
        tifffile.TiffFile(copied(tmp_path / "a.tif")) as result,
    ):
        assert result.asarray().dtype == pixels.dtype and np.array_equal(result.asarray(), pixels)
        assert result.series[0].axes == source.series[0].axes
        for field in ("byteorder", "is_bigtiff", "imagej_metadata", "is_ome"):
            assert getattr(result, field) == getattr(source, field)
        for field in ("photometric", "extrasamples", "bitspersample"):
            assert getattr(result.pages[0], field) == getattr(source.pages[0], field)


def test_min_is_white_reads_as_shown(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", RGB8[..., 0], photometric="miniswhite")
    assert np.array_equal(io.read_image(tmp_path / "a.tif").pixels, 255 - RGB8[..., 0])


def test_unlike_pages_keep_their_order(tmp_path):
    pages = [RGB8, RGB8[:9, :12, 0], RGB8[::-1]]
    for page in pages:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True, metadata=None)
    with tifffile.TiffFile(copied(tmp_path / "a.tif")) as result:
        assert all(np.array_equal(a.asarray(), b) for a, b in zip(result.pages, pages, strict=True))
    with pytest.raises(ValueError, match="read_images"):
        io.read_image(tmp_path / "a.tif")


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".pgm", ".npy", ".fits"])
def test_broken_files_are_named_in_one_line(suffix, tmp_path):
    path = tmp_path / f"broken{suffix}"
    io.write_image(path, io.Image.plain(np.tile(RGB8[..., 0], (6, 6))))
    whole = path.read_bytes()
    other = imagecodecs.png_encode(RGB8) if suffix != ".png" else imagecodecs.jpeg8_encode(RGB8)
    for content in (b"", whole[:12], whole[: len(whole) // 2], b"hello" * 20, other):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=rf"^[^\n]*broken\{suffix}: [^\n]*; [^\n]*$"):
            io.read_image(path)


def test_a_stack_that_lost_its_last_pages_is_refused(tmp_path):
    for _ in range(3):
        tifffile.imwrite(tmp_path / "a.tif", RGB8, append=True, metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        end = file.pages[2].offset
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:end])
    with pytest.raises(ValueError, match="cut off"):
        io.read_image(tmp_path / "a.tif")


def test_huge_claims_are_refused_from_the_header(tmp_path):
    header = b"IHDR" + struct.pack(">IIBBBBB", 90_000, 90_000, 8, 0, 0, 0, 0)
    array = bytes_io.BytesIO()
    np.lib.format.write_array_header_1_0(
        array, {"descr": "<f8", "fortran_order": False, "shape": (90_000, 90_000)}
    )
    cards = ["SIMPLE  =" + "T".rjust(21)] + [
        f"{k:8}={v:21}" for k, v in (("BITPIX", 8), ("NAXIS", 2), ("NAXIS1", 90_000), ("NAXIS2", 90_000))
    ]
    files = {
        "a.png": b"\x89PNG\r\n\x1a\n\0\0\0\r" + header + struct.pack(">I", zlib.crc32(header)),
        "a.pgm": b"P5\n90000 90000\n255\n0000",
        "a.npy": array.getvalue(),
        "a.fits": "".join(card.ljust(80) for card in [*cards, "END"]).ljust(2880).encode(),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
        with pytest.raises(ValueError, match="--max-pixels"):
            io.read_image(tmp_path / name)
    for name in ("a.tif", "a.jpg"):
        Pillow.fromarray(RGB8).save(tmp_path / name)
        with pytest.raises(ValueError, match="--max-pixels"):
            io.read_image(tmp_path / name, max_pixels=RGB8.size - 1)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[print]], object))
    with pytest.raises(ValueError, match="pickled"):
        io.read_image(tmp_path / "a.npy")


def test_a_refused_write_loses_nothing(tmp_path):
    path = tmp_path / "a.png"
    path.write_bytes(b"precious")
    with pytest.raises(ValueError, match="already exists"):
        io.write_image(path, io.Image.plain(RGB))
    with pytest.raises(ValueError, match="cannot hold float64"):
        io.write_image(path, io.Image.plain(RGB / 2), overwrite=True)
    assert path.read_bytes() == b"precious" and list(tmp_path.iterdir()) == [path]


def test_a_missing_extra_names_its_command(tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "a.tif", RGB8, extratags=[(33550, "d", 3, (30, 30, 0))])
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(ValueError, match=r"pip install '\.\[geo\]'"):
        io.read_image(tmp_path / "a.tif")


@given(st.sampled_from(["u1", "i2", "u4", "i8", "u8"]), st.sampled_from(["min", "max", "middle"]))
def test_rounding_never_wraps_or_lands_on_nodata(name, where):
    info = np.iinfo(name)
    nodata = {"min": info.min, "max": info.max, "middle": 7}[where]
    result = quantised(np.array([-1e30, 6.6, 7, 7.4, 100.6, 1e30]), np.dtype(name), None, nodata).tolist()
    assert result == sorted(result) and nodata not in result and result[4] == 101
