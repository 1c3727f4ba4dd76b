"""`--scale` keeps a marked point in its place, as each format's own library reads it."""

import contextlib
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
import xarray
import zarr
from astropy import wcs
from astropy.io import fits
from PIL import Image
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax._numerics.grids import Regridding

ROW, COLUMN = 17.3, 29.6
Y, X = np.indices((40, 48))
MARKED = 20 + 200 * np.exp(-((Y - ROW) ** 2 + (X - COLUMN) ** 2) / 18)
BYTES = MARKED.round().astype(np.uint8)
pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning", "ignore:Consolidated")


def mark(pixels):
    """The row and the column of the mark."""
    return np.array(ndimage.center_of_mass((np.asarray(pixels, float) - 60).clip(0)))


def at_mark(values, pixels):
    return ndimage.map_coordinates(
        np.broadcast_to(values, pixels.shape).astype(float), mark(pixels)[:, None]
    )[0]


@pytest.fixture
def enlarge(run):
    def command(name, *words, scale=2, warning=None):
        code, _, said = run("restore", name, "--scale", scale, "-k", "gaussian:1", "-m", "tikhonov", *words)
        assert code == 0 and [warning in line for line in said] == [True] * bool(warning)
        return name.replace(".", ".restored.", 1)

    return command


@pytest.mark.quick(1)
@pytest.mark.parametrize("scale", [2, 3, 4])
def test_an_ordinary_picture_and_its_alpha_lie_where_an_editor_puts_them(scale, enlarge, run):
    picture = Image.fromarray(np.dstack([BYTES, np.where(X < 9, 100, 255).astype(np.uint8)]))
    picture.save("a.png", dpi=(100, 100))
    large, size = Image.open(enlarge("a.png", scale=scale)), (48 * scale, 40 * scale)
    edited = picture.getchannel("L").resize(size, Image.BICUBIC)
    np.testing.assert_allclose(mark(large.getchannel("L")), mark(edited), atol=0.1)
    assert np.array_equal(large.getchannel("A"), picture.getchannel("A").resize(size, Image.NEAREST))
    assert large.info["dpi"] == pytest.approx((100 * scale,) * 2, abs=0.1)
    assert run("degrade", "a.restored.png", "-o", "b.png", "-k", "gaussian:1", "--scale", scale)[0] == 0
    np.testing.assert_allclose(mark(Image.open("b.png").getchannel("L")), (ROW, COLUMN), atol=0.1)


@pytest.mark.parametrize("holds_edges", [False, True])
def test_the_coordinates_of_a_data_array_follow_either_way_of_enlarging(holds_edges):
    camera = nlrd.physics.Downsample(nlrd.kernels.gaussian(1), 2, holds_edges=holds_edges)
    small = xarray.DataArray(MARKED, {"y": -3.0 * Y[:, 0], "x": X[0]}, ("y", "x"))
    large = nlrd.restore(small, camera, model="tikhonov")
    assert at_mark(large.x, large) == pytest.approx(COLUMN, abs=0.03)
    assert at_mark(large.y.values[:, None], large) == pytest.approx(-3 * ROW, abs=0.1)
    assert large.x[0] == -0.25 * holds_edges


@pytest.mark.parametrize("zoom", [2, 3, 4, Fraction(1, 3)])
@pytest.mark.parametrize("holds_edges", [False, True])
def test_the_nearest_pixel_is_within_half_a_pixel(zoom, holds_edges):
    change = Regridding.of(zoom, holds_edges)
    places = change.interpolated(np.arange(12), (0,))
    np.testing.assert_allclose(change.new_place(places), np.arange(int(12 * zoom)), atol=1e-9)
    assert np.abs(change.sources(12) - places.clip(0, 11)).max() <= 0.5


@pytest.mark.parametrize("words", [(), pytest.param(("--tile", 16), marks=pytest.mark.slow)])
@pytest.mark.parametrize("through_zarr", [False, True])
def test_a_geotiff_keeps_its_ground_and_its_gaps(words, through_zarr, enlarge):
    pixels, place = BYTES.astype("u2"), rasterio.Affine(30, 2, 5e5, 1, -30, 4e6)
    pixels[4, 8] = 0
    profile = {"width": 48, "height": 40, "count": 1, "dtype": "uint16", "nodata": 0, "crs": "EPSG:32633"}
    with rasterio.open("a.tif", "w", transform=place, **profile) as file:
        file.write(pixels, 1)
    if through_zarr:
        nlrd.io.write_image("a.zarr", nlrd.io.read_image("a.tif"))
        nlrd.io.write_image("a.restored.tif", nlrd.io.read_image(enlarge("a.zarr", *words, scale=3)))
    else:
        enlarge("a.tif", *words, scale=3)
    with rasterio.open("a.restored.tif") as new:
        large = new.read(1)
        found = new.xy(*mark(large))
        np.testing.assert_allclose(found, rasterio.transform.xy(place, ROW, COLUMN), rtol=0, atol=1)
        gap = np.argwhere(large == 0)
        assert len(gap) == 9
        np.testing.assert_allclose(
            new.xy(*gap.mean(0).astype(int)), rasterio.transform.xy(place, 4, 8), rtol=0, atol=1e-6
        )


@pytest.mark.parametrize("ending", ["pgw", "wld"])
def test_a_world_file_follows(ending, enlarge):
    Image.fromarray(BYTES).save("a.png")
    Path(f"a.{ending}").write_text("30\n0\n0\n-30\n500\n900\n")
    with rasterio.open(enlarge("a.png")) as new:
        found = new.xy(*mark(new.read(1)))
    np.testing.assert_allclose(found, (500 + 30 * COLUMN, 900 - 30 * ROW), atol=1)


SKY = {
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CRVAL1": 10.0,
    "CRVAL2": 20.0,
    "CRPIX1": 9.0,
    "CRPIX2": 30.5,
}
SIP = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-3}
STEPS = {"CDELT1": -1e-4, "CDELT2": 1e-4}
SYSTEMS = {
    "distorted": SKY | SIP | {"CD1_1": -1e-4, "CD1_2": 2e-5, "CD2_2": 1e-4, "B_1_1": 2e-3},
    "turned": SKY | STEPS | {"CROTA2": 30.0},
    "drafts": SKY | {"CD001001": -1e-4, "CD001002": 3e-5, "CD002002": 1e-4},
    "raster": SKY | STEPS | {"WCSAXES": 3, "CTYPE3": "FREQ", "CDELT3": 1e-4, "PC3_1": 2.0, "PC2_3": 0.5},
    "unnamed": STEPS,
}


@pytest.mark.quick(2)
@pytest.mark.parametrize("cards", SYSTEMS.values(), ids=SYSTEMS)
def test_a_wcs_stays_on_the_sky(cards, enlarge, run):
    def on_sky(name):
        system = wcs.WCS(fits.getheader(name))
        return system.all_pix2world([[*mark(fits.getdata(name))[::-1], 2][: system.naxis]], 0)

    fits.writeto("a.fits", MARKED.astype("f4"), fits.Header(cards | {"DATASEC": "[3:48,1:40]"}))
    assert run("degrade", "a.fits", "-o", "b.fits", "-k", "gaussian:1", "--scale", 2, "--noise", 0)[0] == 0
    for name in (enlarge("a.fits"), "b.fits"):
        np.testing.assert_allclose(on_sky(name), on_sky("a.fits"), rtol=0, atol=2e-5)
    assert fits.getval("a.restored.fits", "DATASEC") == "[5:96,1:80]"


def test_a_fits_files_only_extension_is_named(enlarge):
    fits.HDUList([fits.PrimaryHDU(MARKED), fits.ImageHDU(MARKED, name="ERR")]).writeto("a.fits")
    enlarge("a.fits", warning="other FITS extensions")


def test_a_microscopes_pixel_size_and_origin_follow(enlarge):
    tifffile.imwrite("a.ome.tif", BYTES, metadata={"PhysicalSizeX": 0.2, "PhysicalSizeY": 0.2})
    with tifffile.TiffFile(enlarge("a.ome.tif")) as file:
        assert file.series[0].shape == (80, 96) and 'PhysicalSizeY="0.1"' in file.ome_metadata
    tifffile.imwrite("b.tif", BYTES, imagej=True, metadata={"unit": "um", "xorigin": COLUMN + 0.5})
    with tifffile.TiffFile(enlarge("b.tif")) as file:
        assert file.imagej_metadata["xorigin"] == pytest.approx(mark(file.asarray())[1] + 0.5, abs=0.1)


@pytest.mark.parametrize("version", [2, 3])
def test_every_array_of_an_xarray_store_follows(version, enlarge):
    longitude = (178 + 0.1 * X + 0.01 * Y + 180) % 360 - 180
    arrays = {
        "red": (("y", "x"), MARKED, {"resolution": 30}),
        "water": (("y", "x"), MARKED > 150),
        "coarse": (("v", "u"), MARKED[::2, ::2]),
    }
    places = {
        "x": ("x", 30 * X[0], {"bounds": "edges"}),
        "u": 60.0 * X[0, :24],
        "lon": (("y", "x"), longitude),
    }
    places |= {
        "edges": (("x", "two"), 30.0 * X[0][:, None] + [-15, 15]),
        "name": ("y", Y[:, 0].astype(str).astype(object)),
    }
    places |= {"spatial_ref": ((), 0, {"GeoTransform": "-15 30 0 15 0 -30"})}
    packed = {"red": {"dtype": "int16", "scale_factor": 0.1, "_FillValue": -999}}
    xarray.Dataset(arrays, places).to_zarr("a.zarr", zarr_format=version, encoding=packed)
    large = xarray.open_zarr(enlarge("a.zarr", warning="old grid: resolution")).load()
    assert at_mark(large.x, large.red) == pytest.approx(30 * COLUMN, abs=1)
    assert at_mark(large.u, large.coarse) == pytest.approx(30 * COLUMN, abs=3)
    np.testing.assert_allclose(large.lon[0] % 360, 178 + 0.05 * np.arange(96))
    np.testing.assert_allclose(large.edges, large.x.values[:, None] + [-7.5, 7.5])
    np.testing.assert_allclose(mark(255 * large.water), mark(large.red), atol=0.8)
    assert large.spatial_ref.GeoTransform == "-7.5 15.0 0.0 7.5 0.0 -15.0" and large.name[6] == "3"


@pytest.mark.slow
def test_a_store_whose_arrays_disagree_on_their_sides_is_refused(run):
    arrays = {"a": (("time", "y", "x"), np.stack([MARKED] * 5)), "b": (("time", "x"), MARKED[:5])}
    xarray.Dataset(arrays).to_zarr("a.zarr", zarr_format=2)
    code, _, (complaint,) = run("restore", "a.zarr", "--scale", 2, "-k", "gaussian:1", "-m", "tikhonov")
    assert code == 1 and "time is a side" in complaint and not Path("a.restored.zarr").exists()


@pytest.mark.parametrize("paths", [("0", "1"), ("scale0/image", "scale1/image")])
def test_every_level_and_label_of_an_ome_zarr_follows(paths, enlarge):
    def pyramid(group, pixels):
        levels = []
        for path, side in zip(paths, (1, 2), strict=True):
            blocks = pixels.reshape(40 // side, side, -1, side).mean((1, 3))
            group.create_array(path, data=blocks.astype(pixels.dtype))
            moves = {"scale": 0.5 * side, "translation": 7 + 0.25 * (side - 1)}
            changes = [{"type": kind, kind: [x, x]} for kind, x in moves.items()]
            levels.append({"path": path, "coordinateTransformations": changes})
        group.attrs["multiscales"] = [{"axes": ["y", "x"], "datasets": levels}]

    root = zarr.create_group("a.zarr")
    pyramid(root, MARKED)
    pyramid(root.create_group("labels/cells"), np.where(MARKED > 100, 200, 0))
    large = zarr.open_group(enlarge("a.zarr", scale=3))
    for group, tolerance in ((large, 0.02), (large["labels/cells"], 1 / 3)):
        for level in group.attrs["multiscales"][0]["datasets"]:
            scale, shift = level["coordinateTransformations"]
            found = mark(group[level["path"]][:]) * scale["scale"] + shift["translation"]
            np.testing.assert_allclose(found, 7 + 0.5 * np.array([ROW, COLUMN]), atol=tolerance)
    assert large[paths[1]].shape == (60, 72)


def test_training_sees_how_a_pair_was_shrunk():
    from nlrd_jax.cli._training_files import _aligned

    camera = nlrd.physics.Downsample(nlrd.kernels.gaussian(1), 2)
    edited = np.asarray(Image.fromarray(BYTES).reduce(2), float)
    assert _aligned(camera, edited[None], MARKED[None]).holds_edges
    assert not _aligned(camera, MARKED[None, ::2, ::2], MARKED[None]).holds_edges


def test_an_mtf_is_that_of_the_sensors_pixels(run):
    np.save("a.npy", MARKED)
    assert (
        run("restore", "a.npy", "-k", "mtf:0.3", "--scale", 3, "-m", "tikhonov", "--save-kernel", "k.npy")[0]
        == 0
    )
    profile = np.load("k.npy").sum(0)
    assert abs(profile @ np.exp(1j * np.pi / 3 * np.arange(len(profile)))) == pytest.approx(0.3, abs=0.005)


@pytest.mark.slow
def test_a_run_that_took_an_mtf_in_the_results_pixels_resumes(run):
    np.save("a.npy", MARKED)
    words = "train", "a.npy", "--scale", 2, "--steps", 2, "--updates", 2, "-o", "m.npz", "--overwrite"
    blur = nlrd.physics.Downsample(nlrd.kernels.from_mtf(0.3), 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nlrd_jax.cli.blurs.parse_kernel", lambda *_, **__: blur)
        patch.setattr("nlrd_jax.learning._logs.write_log", lambda *_, **__: sys.exit(1))
        with contextlib.suppress(SystemExit):
            run(*words, "-k", "mtf:0.3")
    code, said, _ = run(*words, "-k", "mtf:0.3")
    assert code == 0 and "resuming" in said
