from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from astropy.io import fits
from numpy.testing import assert_array_equal
from PIL import Image as Pillow
from rasterio.control import GroundControlPoint

from nlrd_jax import io
from nlrd_jax.io.values import slabs
from tests.io.pictures import MARK, PLACE, geotiff, picture

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
POINTS = [GroundControlPoint(0, 0, 1, 2), GroundControlPoint(0, 24, 2, 2), GroundControlPoint(20, 0, 1, 1)]
RPCS = rasterio.rpc.RPC(
    **{f"{a}_{b}": 2 for a in ("height", "lat", "long", "line", "samp") for b in ("off", "scale")},
    **{f"{a}_{b}_coeff": [1] + [0] * 19 for a in ("line", "samp") for b in ("num", "den")},
)


def with_side_file(name, text):
    tifffile.imwrite("a.tif", picture())
    Path(name).write_text(text)


def point(file):
    file.update_tags(AREA_OR_POINT="Point")


def masked(file):
    file.write_mask(picture() > 50)


def external_mask():
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK="NO"):
        geotiff("a.tif", picture(), masked)


SOURCES = {
    "unusual CRS": lambda: geotiff(
        "a.tif", picture(), **PLACE | {"crs": "+proj=ob_tran +o_proj=longlat +o_lat_p=35 +datum=WGS84"}
    ),
    "RPB": lambda: geotiff("a.tif", picture(), rpcs=RPCS, profile="BASELINE", RPB="YES"),
    "world file": lambda: with_side_file("a.TFW", "10\n0\n0\n-10\n5\n5\n"),
    "aux.xml": lambda: with_side_file("a.tif.aux.xml", "<PAMDataset><SRS>EPSG:32633</SRS></PAMDataset>"),
    "mask alone": lambda: geotiff("a.tif", picture(), masked),
    "external mask": external_mask,
    "scale alone": lambda: geotiff("a.tif", picture(), lambda file: setattr(file, "scales", [0.01])),
    "point grid": lambda: geotiff("a.tif", picture(), point, **PLACE),
    "point GCPs": lambda: geotiff("a.tif", picture(), point, gcps=POINTS, crs="EPSG:4326"),
    "bare GCPs": lambda: geotiff("a.tif", picture(), gcps=POINTS, crs=rasterio.CRS()),
    "domain": lambda: geotiff(
        "a.tif", picture(), lambda file: file.update_tags(ns="IMAGERY", ID="X"), **PLACE
    ),
    "premultiplied": lambda: geotiff("a.tif", picture(4), photometric="rgb", alpha="premultiplied", **PLACE),
    "min-is-white": lambda: geotiff("a.tif", picture(), photometric="miniswhite", nodata=20, **PLACE),
    "12 bits": lambda: geotiff("a.tif", picture(), nbits=12, **PLACE),
    "joint no-data": lambda: geotiff(
        "a.tif", picture(3) * (picture() > 50), lambda file: file.update_tags(NODATA_VALUES="0 0 0"), **PLACE
    ),
}


def as_gdal_sees(name):
    with rasterio.open(name) as file, tifffile.TiffFile(name) as raw:
        points, crs = file.gcps
        page = raw.pages[0]
        return [
            *(file.crs, file.transform, [(p.row, p.col, p.x, p.y) for p in points], crs, file.nodata),
            *(
                file.rpcs and file.rpcs.line_off,
                file.scales,
                file.tags(ns="IMAGERY"),
                file.read_masks().tolist(),
            ),
            *(page.photometric, page.extrasamples, page.bitspersample),
        ]


@pytest.mark.parametrize("kind", SOURCES)
def test_gdal_sees_the_same_in_the_result(kind, restore):
    SOURCES[kind]()
    assert restore("a.tif", "b.tif")[2] == [] and as_gdal_sees("b.tif") == as_gdal_sees("a.tif")


def test_gaps_are_those_that_gdal_finds(run):
    pixels = np.where(np.eye(20, 24), np.finfo("f4").min, picture(dtype="f4"))
    tifffile.imwrite("a.tif", pixels, metadata=None, extratags=[(42113, "s", 0, "-3.40282e+38")])
    assert_array_equal(np.isnan(next(slabs(io.read_image("a.tif"), 2)).read()[0]), np.eye(20, 24))


def test_a_min_is_white_map_is_shown_as_such(run):
    geotiff("a.tif", picture(dtype="u1"), photometric="miniswhite", **PLACE)
    assert_array_equal(io.read_image("a.tif").pixels, 255 - picture(dtype="u1"))


def test_no_data_reaches_fits(restore):
    geotiff("a.tif", np.where(np.eye(20, 24), 5, picture()), nodata=5, **PLACE)
    (warning,) = restore("a.tif", "b.fits")[2]
    assert "CRS, georeferencing" in warning and "no-data" not in warning
    assert io.read_image("b.fits").nodata == 5
    assert_array_equal(io.read_image("b.fits").pixels, np.where(np.eye(20, 24), 5, picture() + MARK))


@pytest.mark.parametrize("target", ["b.png", "b.jpg", "b.tif", "b.pgm", "b.npy", "b.fits", "b.zarr"])
@pytest.mark.parametrize(
    ("source", "words", "keepers"),
    [
        ("geo.tif", "georeferencing", "b.tif b.zarr"),
        ("a.fits", "FITS header", "b.fits"),
        ("a.jpg", "JPEG comment", "b.jpg"),
        ("a.png", "resolution", "b.png b.jpg b.tif b.zarr"),
        ("a.ome.tif", "OME metadata", "b.tif"),
        ("private.tif", "tag 65001", ""),
    ],
)
def test_metadata_is_kept_or_its_loss_is_named(source, words, keepers, target, restore):
    pixels = picture(dtype="u1")
    geotiff("geo.tif", pixels, **PLACE)
    fits.writeto("a.fits", pixels, fits.Header({"OBJECT": "M1"}))
    Pillow.fromarray(pixels).save("a.jpg", comment="hello")
    Pillow.fromarray(pixels).save("a.png", dpi=(300, 300))
    tifffile.imwrite("a.ome.tif", pixels)
    tifffile.imwrite("private.tif", pixels, extratags=[(65001, "H", 1, 5)])
    code, _, complaints = restore(source, target)
    assert code == 0 and (words in "".join(complaints)) == (target not in keepers)
    assert len(complaints) == (target not in keepers)
