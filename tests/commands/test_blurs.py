"""The ways in which a command comes by its blur."""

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

import nlrd_jax as nlrd
from nlrd_jax import io, kernels
from nlrd_jax.cli.batch import destinations
from tests.blind.test_from_points import error, field

QUICK = ("--model", "tikhonov")


def in_bytes(x):
    return x.round().clip(0, 255).astype(np.uint8)


def test_restore_with_no_other_word_finds_says_saves_and_shows_the_blur(run, photo):
    f = in_bytes(nlrd.degrade(photo, kernels.motion(9, 30), noise=1, boundary="open"))
    Image.fromarray(f).save("photo.png")
    code, said, complaints = run("restore", "photo.png", "--save-kernel", "k.csv", "--preview")
    assert (code, complaints) == (0, []) and "found a streak of 9 pixels at" in said
    assert nlrd.psnr(io.read_image("photo.restored.png").pixels, photo) > nlrd.psnr(f, photo) + 5
    assert Image.open("photo.restored.preview.png").width > 1000
    assert run("kernel", "photo.png", "-o", "k.tif")[0] == 0
    np.testing.assert_allclose(io.read_kernel("k.tif"), io.read_kernel("k.csv"))


def test_default_names_keep_the_whole_ending(run):
    Path("folder").mkdir()
    Path("folder/a.png").touch()
    found = destinations(list(map(Path, ["x.v2.JPG", "s.ome.tif", "f.fits.gz", "folder"])), None)
    assert list(map(str, found.values())) == [
        *("x.v2.restored.JPG", "s.restored.ome.tif", "f.restored.fits.gz", "folder.restored/a.png")
    ]


def test_stars_give_a_psf_or_a_field_of_them_that_can_be_used_again(run, rng):
    fits.writeto("sky.fits", rng.poisson(field((112, 112), (1.5, 1.5), rng)).astype("f4"))
    code, said, _ = run("kernel", "sky.fits", "-o", "psf.fits", "-k", "stars")
    assert code == 0 and "about 3.5 pixels wide" in said
    assert error(io.read_kernel("psf.fits"), kernels.gaussian(1.5, 15)) < 0.02
    assert run("restore", "sky.fits", "-k", "stars:15,1x2", "--save-kernel", "lens.npy", *QUICK)[0] == 0
    assert run("restore", "sky.fits", "-k", "lens.npy", "-o", "again.fits", *QUICK)[0] == 0
    np.testing.assert_allclose(fits.getdata("again.fits"), fits.getdata("sky.restored.fits"), atol=0.1)


@pytest.mark.parametrize("axes", ["YXS", "CYX"])
def test_each_channel_gets_its_kernel_from_repeats_or_from_one_file(axes, run, photo):
    blurs = [kernels.gaussian(sigma, 13) for sigma in (1, 2, 1.5)]
    bands = np.array([nlrd.degrade(photo, k, boundary="open") for k in blurs], "f4")
    for name, x in (("in.tif", bands), ("psf.tif", np.array(blurs))):
        x, kind = (np.moveaxis(x, 0, -1), "rgb") if axes == "YXS" else (x, "minisblack")
        tifffile.imwrite(name, x, photometric=kind, metadata={"axes": axes})
    repeats = [word for sigma in (1, 2, 1.5) for word in ("-k", f"gaussian:{sigma},13")]
    for name, words in (("a.tif", repeats), ("b.tif", ["-k", "psf.tif"])):
        assert run("restore", "in.tif", "-o", name, *words, *QUICK)[::2] == (0, [])
        found = np.moveaxis(tifffile.imread(name), axes.index("S") if "S" in axes else 0, 0)
        np.testing.assert_allclose(
            found, [nlrd.restore(*x, model="tikhonov") for x in zip(bands, blurs, strict=True)], atol=0.05
        )
    code, _, (complaint,) = run("restore", "in.tif", *repeats[:4])
    assert code == 1 and "one for each channel" in complaint


def test_a_psf_on_other_voxels_is_resampled(run, rng):
    def write(name, x, spacing, pixel):
        sizes = {"PhysicalSizeZ": spacing, "PhysicalSizeX": pixel, "PhysicalSizeY": pixel}
        tifffile.imwrite(
            name, x.astype("f4"), ome=True, photometric="minisblack", metadata={"axes": "ZYX"} | sizes
        )

    write("stack.tif", rng.uniform(size=(12, 20, 20)), 0.3, 0.1)
    write("psf.tif", kernels.gaussian((3.0, 2.4, 2.4)), 0.1, 0.05)
    code, said, _ = run("restore", "stack.tif", "-k", "psf.tif", "--save-kernel", "used.npy", *QUICK)
    assert code == 0 and "pixels of 0.05 µm to 0.1" in said and "planes of 0.1 µm to 0.3" in said
    assert (
        error(kernels.embedded(np.load("used.npy"), (9, 9, 9)), kernels.gaussian((1.04, 1.23, 1.23), 9))
        < 0.02
    )


@pytest.fixture
def enlarge(run):
    def command(name, *words):
        code, _, complaints = run("restore", name, "--scale", 2, "-k", "gaussian:1", *QUICK, *words)
        assert (code, complaints) == (0, [])
        return name.replace(".", ".restored.", 1)

    return command


@pytest.mark.parametrize("words", [(), pytest.param(("--tile", 16), marks=pytest.mark.slow)])
def test_enlarging_keeps_a_geotiffs_ground_and_gaps_in_place(words, enlarge, photo):
    pixels, place = (1 + photo[:40, :48]).astype("u2"), rasterio.Affine(30, 2, 5e5, 1, -30, 4e6)
    pixels[10, 20] = 0
    profile = {"width": 48, "height": 40, "count": 1, "dtype": "uint16", "nodata": 0, "crs": "EPSG:32633"}
    with rasterio.open("a.tif", "w", transform=place, **profile) as file:
        file.write(pixels, 1)
    with rasterio.open("a.tif") as old, rasterio.open(enlarge("a.tif", *words)) as new:
        np.testing.assert_allclose(new.xy(14, 22), old.xy(7, 11), rtol=0, atol=1e-6)
        assert new.shape == (80, 96) and np.argwhere(new.read(1) == 0).tolist() == [
            [20, 40],
            [20, 41],
            [21, 40],
            [21, 41],
        ]
        assert np.corrcoef(new.read(1)[::2, ::2].ravel(), pixels.ravel())[0, 1] > 0.95


def test_enlarging_and_shrinking_keep_a_distorted_wcs_on_the_sky(enlarge, run, photo):
    cards = {
        "CTYPE1": "RA---TAN-SIP",
        "CTYPE2": "DEC--TAN-SIP",
        "CRVAL1": 10.0,
        "CRVAL2": 20.0,
        "CRPIX1": 9.0,
        "CRPIX2": 30.5,
    }
    cards |= {
        "CD1_1": -1e-4,
        "CD1_2": 2e-5,
        "CD2_2": 1e-4,
        "A_ORDER": 2,
        "B_ORDER": 2,
        "A_2_0": 1e-3,
        "B_1_1": 2e-3,
    }
    fits.writeto("a.fits", photo[:40, :48].astype("f4"), fits.Header(cards))
    assert run("degrade", "a.fits", "-o", "small.fits", "-k", "gaussian:1", "--scale", 2)[0] == 0
    small, old, new = (wcs.WCS(fits.getheader(name)) for name in ("small.fits", "a.fits", enlarge("a.fits")))
    for other, place in ((new, (80, 12)), (small, (20, 3))):
        np.testing.assert_allclose(
            other.all_pix2world(*place, 0), old.all_pix2world(40, 6, 0), rtol=0, atol=1e-10
        )


def test_enlarging_changes_the_pixel_sizes_of_other_files(enlarge, photo):
    x = in_bytes(photo[:40, :48])
    tifffile.imwrite("a.ome.tif", x, metadata={"PhysicalSizeX": 0.2, "PhysicalSizeY": 0.2})
    with tifffile.TiffFile(enlarge("a.ome.tif")) as file:
        assert file.series[0].shape == (80, 96) and 'PhysicalSizeY="0.1"' in file.ome_metadata
    Image.fromarray(x).save("b.png", dpi=(100, 100))
    Path("b.pgw").write_text("30\n0\n0\n-30\n500\n900\n")
    assert Image.open(enlarge("b.png")).info["dpi"] == pytest.approx((200, 200), abs=0.1)
    assert np.loadtxt("b.restored.pgw").tolist() == [15, 0, 0, -15, 500, 900]

    places = {"y": -30 * np.arange(40), "x": 30.0 * np.arange(48)}
    xarray.Dataset({"red": (("y", "x"), x), "water": (("y", "x"), x > 99)}, places).to_zarr(
        "c.zarr", zarr_format=2
    )
    large = xarray.open_zarr(enlarge("c.zarr"))
    assert large.water.shape == (80, 96) and large.y.values.tolist() == list(range(0, -1200, -15))
    levels = [
        {"path": str(i), "coordinateTransformations": [{"type": "scale", "scale": [2.0**i] * 2}]}
        for i in (0, 1)
    ]
    group = zarr.create_group(
        "d.zarr", attributes={"multiscales": [{"axes": ["y", "x"], "datasets": levels}]}
    )
    group["0"], group["1"] = x, x[::2, ::2]
    large = zarr.open_group(enlarge("d.zarr"))
    assert large["1"].shape == (40, 48)
    assert large.attrs["multiscales"][0]["datasets"][0]["coordinateTransformations"][0]["scale"] == [0.5, 0.5]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("restore a.png --region 1,2,3", "LEFT,TOP"),
        ("restore a.png --region 900,0,50,50", "no part"),
        ("restore a.png -k disk:2 --region 0,0,9,9", "--refine"),
        ("restore a.png --refine", "rough kernel"),
        ("restore a.png --preview a.png", "name of its own"),
        ("restore a.png --save-kernel k.jpg", "cannot hold a kernel"),
        ("restore a.png -k auto -k disk:2", "once"),
        ("restore a.png -k beads", "depth axis"),
        ("restore a.png -k mtf:30", "from 0 to 1"),
        ("restore a.png -k disk:1x2", "cannot read"),
        ("degrade a.png -o b.png -k auto", "nlrd kernel"),
        ("export --shape 9,9 -o b.jax", "one of --kernel"),
    ],
)
def test_mistakes_get_one_line_and_leave_nothing(words, message, run, photo):
    Image.fromarray(in_bytes(photo)).save("a.png")
    code, _, (complaint,) = run(*words.split())
    assert code == 1 and message in complaint and [path.name for path in Path().iterdir()] == ["a.png"]


def test_the_version_is_shown(run):
    assert run("--version") == (0, f"nlrd-jax {nlrd.__version__}\n", [])
