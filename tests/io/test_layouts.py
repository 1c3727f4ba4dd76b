import gzip
import os
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from astropy.io import fits
from numpy.testing import assert_array_equal
from PIL import Image as Pillow
from PIL import PngImagePlugin

from nlrd_jax import io
from nlrd_jax.io._formats import tiff
from nlrd_jax.io.values import slabs
from tests.io.pictures import MARK, picture


@pytest.mark.parametrize("names", ["y x band", "band x y", "lon time lat", "y c x", "row col z"])
@pytest.mark.parametrize("version", [2, 3])
def test_zarr_names_its_axes(names, version, restore):
    along = next(i for i, name in enumerate(names.split()) if name in ("x", "lon", "col"))
    pixels = np.moveaxis(picture(6), -1, along)
    xr.Dataset({"v": (names.split(), pixels)}).to_zarr("a.zarr", zarr_format=version, consolidated=False)
    assert restore("a.zarr", "b.zarr")[2] == []
    result = xr.open_zarr("b.zarr", consolidated=False).v
    assert result.dims == tuple(names.split())
    assert_array_equal(np.moveaxis(result.values, along, -1), picture(6) + MARK)


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("floats", [(), ("--float",)])
def test_an_xarray_data_set_comes_back_as_it_was(version, floats, restore):
    values = np.where(np.eye(20, 24), np.nan, picture())
    coordinates = {"y": np.arange(20.0), "x": np.arange(24.0), "lat": (("y", "x"), picture() / 7)}
    source = xr.Dataset(
        {name: (("y", "x"), values, {"units": "K"}) for name in "ab"}, coordinates, {"by": "me"}
    )
    encoding = {"a": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -9999}, "b": {"_FillValue": -1.5}}
    source.to_zarr("a.zarr", zarr_format=version, encoding=encoding)
    assert restore("a.zarr", "b.zarr", *floats)[2] == []
    expected = source.copy(data={"a": values + MARK / 2, "b": values + MARK})
    xr.testing.assert_identical(xr.open_zarr("b.zarr").load(), expected)


@pytest.mark.parametrize(
    ("options", "gaps"),
    [
        ({}, []),
        ({"fill_value": 7}, [7]),
        ({"attributes": {"missing_value": [7, 9]}}, [7, 9]),
        ({"attributes": {"valid_range": [1, 8]}}, [0, 9]),
    ],
)
def test_zarr_says_what_is_missing(options, gaps, run):
    zarr.create_array("a.zarr", data=np.arange(10).reshape(2, 5), **options)
    assert np.flatnonzero(np.isnan(next(slabs(io.read_image("a.zarr"), 2)).read())).tolist() == gaps


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_keeps_its_pyramid_and_labels(version, restore):
    group, pixels = zarr.create_group("a.zarr", zarr_format=version), picture(1, 7, 3)
    levels = [
        {"path": str(n), "coordinateTransformations": [{"type": "scale", "scale": [1] * 5}]} for n in (0, 1)
    ]
    scales = {"multiscales": [{"axes": [{"name": name} for name in "tczyx"], "datasets": levels}]}
    group.attrs.update(scales if version == 2 else {"ome": scales})
    for name, data in (("0", pixels), ("1", pixels[..., ::2, ::2]), ("labels/cells/0", pixels // 99)):
        group.create_array(name, data=data)
    assert next(slabs(io.read_image("a.zarr"), 3)).spatial == (2, 3, 4)
    assert restore("a.zarr", "b.zarr")[2] == []
    result = zarr.open_group("b.zarr")
    assert dict(result.attrs) == dict(group.attrs) and result.metadata.zarr_format == version
    assert_array_equal(result["0"], pixels + MARK)
    assert_array_equal(result["1"], np.rint((pixels + MARK).reshape(1, 7, 3, 10, 2, 12, 2).mean((4, 6))))
    assert_array_equal(result["labels/cells/0"], pixels // 99)


@pytest.mark.parametrize(
    ("pixels", "options", "flags"),
    [
        (np.moveaxis(picture(8), 0, -1), {"metadata": {"axes": "YXC"}}, ()),
        (np.moveaxis(picture(8), 0, -1), {"metadata": {"axes": "YXC"}}, ("--channel-axis", 2)),
        (np.moveaxis(picture(3), 0, -1), {"metadata": {"axes": "YXC"}}, ()),
        (np.moveaxis(picture(8), 0, -1), {}, ("--channel-axis", -1)),
        (picture()[..., None], {}, ()),
        (picture(2), {"imagej": True, "metadata": {"axes": "CYX"}}, ("--channel-axis", 0)),
        (picture(2, 3), {"imagej": True, "metadata": {"axes": "ZCYX"}}, ("--channel-axis", 1)),
        (picture(5), {"description": "ImageJ=1.53t\nimages=5\n", "metadata": None}, ()),
        (picture(3, 2), {"ome": True, "metadata": {"axes": "CZYX"}}, ("--channel-axis", 0)),
    ],
)
def test_tiff_comes_back_in_its_own_layout(pixels, options, flags, restore):
    tifffile.imwrite("a.tif", pixels, **options)
    assert restore("a.tif", "b.tif", *flags)[2] == []
    with tifffile.TiffFile("a.tif") as source, tifffile.TiffFile("b.tif") as result:
        layouts = [
            (f.series[0].kind, f.series[0].axes, len(f.pages), f.pages[0].shape) for f in (source, result)
        ]
        assert layouts[0] == layouts[1]
        assert_array_equal(result.asarray(), pixels + (MARK if pixels.shape[-1] == 24 else MARK[:, None]))


def test_naming_the_channels_leaves_the_other_axes(run):
    tifffile.imwrite("a.tif", picture(4, 5, 2), ome=True, metadata={"axes": "TZCYX"})
    assert io.read_image("a.tif").with_channel_axis(2).axes == "TZSYX"
    with pytest.raises(ValueError, match="cannot hold the channels"):
        io.read_image("a.tif").with_channel_axis(-1)


@pytest.mark.parametrize("count", [2, 9])
def test_each_page_has_its_own_palette_and_orientation(count, run):
    pixels, ramp = picture(dtype=np.uint8), np.tile(np.arange(256, dtype=np.uint16) * 257, (3, 1))
    for page in range(count):
        tifffile.imwrite(
            "p.tif", pixels, colormap=ramp[:, ::-1] if page == 1 else ramp, append=True, metadata=None
        )
        tifffile.imwrite(
            "o.tif", pixels, extratags=[(274, "H", 1, 3 if page == 1 else 1)], append=True, metadata=None
        )
    assert_array_equal(
        [image.pixels[..., 0] for image in io.read_images("p.tif")[:2]], [pixels, 255 - pixels]
    )
    assert_array_equal([image.pixels for image in io.read_images("o.tif")[:2]], [pixels, pixels[::-1, ::-1]])


def test_an_ome_series_in_a_companion_file_has_its_own_pixels(restore, monkeypatch):
    monkeypatch.setattr(tiff, "_SMALL", 0)
    images = "".join(
        f'<Image ID="Image:{n}"><Pixels ID="Pixels:{n}" DimensionOrder="XYZCT" Type="uint16" SizeX="24" '
        f'SizeY="20" SizeZ="1" SizeC="1" SizeT="1"><Channel ID="Channel:{n}:0" SamplesPerPixel="1"/>'
        f'<TiffData IFD="0" PlaneCount="1"><UUID FileName="{n}.ome.tif">urn:uuid:{n}</UUID></TiffData>'
        "</Pixels></Image>"
        for n in (0, 1)
    )
    for n in (0, 1):
        schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
        xml = f'<?xml version="1.0"?><OME xmlns="{schema}" UUID="urn:uuid:{n}">'
        tifffile.imwrite(
            f"{n}.ome.tif", picture() + 1000 * n, description=f"{xml}{images}</OME>", metadata=None
        )
    assert restore("0.ome.tif", "b.ome.tif")[0] == 0
    assert_array_equal(tifffile.imread("b.ome.tif", series=1), picture() + 1000 + MARK)


@pytest.mark.parametrize("science", ["SCI", "DATA"])
def test_only_science_extensions_are_restored(science, restore):
    units = [fits.ImageHDU(picture(), name=name) for name in (science, "ANYTHING", "PSF", science)]
    fits.HDUList([fits.PrimaryHDU(picture()), *units]).writeto("a.fits.gz")
    assert restore("a.fits.gz", "b.fits.gz")[2] == [] and gzip.decompress(Path("b.fits.gz").read_bytes())
    with fits.open("b.fits.gz") as result:
        assert_array_equal([unit.data for unit in result], [picture() + n * MARK for n in (0, 1, 0, 0, 1)])


def test_files_that_bend_no_rule_open(run):
    tifffile.imwrite("a.tif", picture(), metadata=None, extratags=[(65001, "H", 1, 5)])
    data = Path("a.tif").read_bytes()
    Path("a.tif").write_bytes(data.replace(struct.pack("<HH", 65001, 3), struct.pack("<HH", 65001, 77)))
    text = PngImagePlugin.PngInfo()
    text.add_itxt("XML:com.adobe.xmp", "x" * 9_000_000, zip=True)
    Pillow.fromarray(picture()).save("a.png", pnginfo=text)
    fits.writeto("a.fits", picture())
    os.truncate("a.fits", 2880 + picture().nbytes)
    for name in ("a.tif", "a.png", "a.fits"):
        io.write_image("copy-" + name, io.read_image(name))
        assert_array_equal(io.read_image("copy-" + name).pixels, picture())
    os.truncate("a.fits", 2880 + picture().nbytes - 2)
    with pytest.raises(ValueError, match="cut off"):
        io.read_image("a.fits")
