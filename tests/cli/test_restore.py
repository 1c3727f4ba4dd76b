import subprocess
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import rasterio
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose

import nlrd_jax as nlrd

KERNEL = nlrd.kernels.disk(2)
CLEAN = nlrd.samples.load("camera")[100:180, 200:290]
F = np.clip(np.round(nlrd.degrade(CLEAN, KERNEL, noise=2, boundary="open")), 1, 255).astype(np.uint8)
DISK = ("--kernel", "disk:2")


def test_help_does_not_import_jax():
    code = "import sys; from nlrd_jax.cli import main; main(['--help']); sys.exit('jax' in sys.modules)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0 and "restore" in result.stdout


@pytest.mark.parametrize(
    "command", ["restore", "kernel", "demo", "degrade", "train", "evaluate", "export", "study"]
)
def test_help_has_groups_and_an_example(command, run):
    code, text, _ = run(command, "--help")
    assert code == 0 and "\nOutput:\n  -o, --output" in text and f"\n    nlrd {command} " in text


def test_types_and_units_are_kept(run):
    imagecodecs.imwrite("a.png", F.astype(np.uint16) * 16 + 100)
    expected = nlrd.restore(F, KERNEL) * 16 + 100
    assert (
        run("restore", "a.png", "-o", "b.png", *DISK)[0]
        == run("restore", "a.png", "-o", "b.tif", *DISK, "--float")[0]
        == 0
    )
    assert imagecodecs.imread("b.png").dtype == np.uint16
    assert_allclose(imagecodecs.imread("b.png"), np.maximum(expected, 0), atol=0.6)
    assert_allclose(tifffile.imread("b.tif"), expected, atol=0.1)


def test_transparent_pixels_are_unobserved_and_kept(run):
    alpha = np.full(F.shape, 200, np.uint8)
    alpha[:, :30] = 0
    source = np.dstack([np.where(alpha, F, 255).astype(np.uint8), alpha])
    imagecodecs.imwrite("a.png", source)
    run("restore", "a.png", "-o", "b.png", *DISK)
    result = imagecodecs.imread("b.png")
    assert np.array_equal(result[..., 1], alpha) and np.array_equal(result[:, :30], source[:, :30])
    assert nlrd.psnr(result[:, 30:36, 0], CLEAN[:, 30:36]) > nlrd.psnr(F[:, 30:36], CLEAN[:, 30:36])


@pytest.mark.parametrize(
    ("dtype", "nodata"), [("uint8", 0), ("float32", -3.4e38), ("float32", np.nan), ("int16", None)]
)
def test_a_geotiff_stays_in_place_and_does_not_ring(dtype, nodata, run):
    gap = np.tri(*F.shape, -35, bool)
    place = {"crs": "EPSG:32618", "transform": rasterio.Affine(30, 2, 5e5, 2, -30, 4e6), "nodata": nodata}
    with rasterio.open("a.tif", "w", "GTiff", F.shape[1], F.shape[0], 2, dtype=dtype, **place) as file:
        file.write(np.stack([np.where(gap, nodata or 0, F.astype(float))] * 2).astype(dtype))
        file.update_tags(SENSOR="test")
        file.scales, file.descriptions = (0.5, 2), ("red", "nir")
        if nodata is None:
            file.write_mask(~gap)
    assert run("restore", "a.tif", "-o", "b.tif", *DISK)[0] == 0
    with rasterio.open("a.tif") as source, rasterio.open("b.tif") as result:
        for field in ("crs", "transform", "dtypes", "scales", "descriptions", "colorinterp"):
            assert getattr(result, field) == getattr(source, field)
        assert result.tags() == source.tags() and str(result.nodata) == str(source.nodata)
        assert np.array_equal(result.read_masks(), source.read_masks())
        edge = np.tri(*F.shape, -29, bool) & ~gap
        assert nlrd.psnr(result.read(1)[edge], CLEAN[edge]) > nlrd.psnr(F[edge], CLEAN[edge])


def test_a_scene_with_no_data_at_all_is_copied(run):
    np.save("a.npy", np.full((20, 20), np.nan))
    assert run("restore", "a.npy", "-o", "b.npy", *DISK)[0] == 0 and np.isnan(np.load("b.npy")).all()


@pytest.mark.parametrize("floats", [(), ("--float",)])
def test_fits_keeps_its_header_scaling_and_other_extensions(floats, run):
    scaled = fits.ImageHDU(
        F.astype(np.int16) * 10, fits.Header({"CRVAL1": 83.6, "CTYPE1": "RA---TAN"}), "SCI"
    )
    scaled.data[3, 4] = -99
    scaled.header.update(BSCALE=0.1, BZERO=1000, BLANK=-99)
    others = [
        fits.ImageHDU(F, name="DQ"),
        fits.CompImageHDU(F.astype(np.uint16) + 40000, name="SCI"),
        fits.BinTableHDU(np.zeros(2, "f4,i4")),
    ]
    fits.HDUList([fits.PrimaryHDU(), scaled, *others]).writeto("a.fits", checksum=True)
    assert run("restore", "a.fits", "-o", "b.fits", *DISK, *floats) == (
        0,
        "a.fits: restored by the model 'balanced'\nwrote b.fits\n",
        [],
    )
    expected = nlrd.restore(F, KERNEL, nonnegative=False)
    with fits.open("b.fits", checksum=True) as result:
        assert result[1].header["CRVAL1"] == 83.6 and result[1].header["BITPIX"] == (-64 if floats else 16)
        assert np.argwhere(np.isnan(result[1].data)).tolist() == [[3, 4]]
        with_gap = nlrd.restore(F, KERNEL, nonnegative=False, mask=np.isfinite(result[1].data))
        assert_allclose(result[1].data[20:], with_gap[20:] + 1000, atol=0.1)
        assert np.array_equal(result[2].data, F) and len(result[4].data) == 2
        assert_allclose(result[3].data, expected + 40000, atol=0.51)


def test_a_stack_is_planes_or_a_volume(run):
    stack = np.stack([np.roll(F[:30, :30], shift, 0) for shift in range(6)]).astype(np.float32)
    tifffile.imwrite("a.ome.tif", stack, metadata={"axes": "ZYX", "PhysicalSizeZ": 0.5})
    np.save("k.npy", nlrd.kernels.gaussian(0.6, ndim=3))
    run("restore", "a.ome.tif", "-o", "planes.ome.tif", *DISK)
    assert_allclose(tifffile.imread("planes.ome.tif")[4], nlrd.restore(stack[4], KERNEL), atol=0.01)
    assert "tuned" in run("restore", "a.ome.tif", "-o", "volume.tif", "-k", "k.npy", "-m", "nltv")[2][0]
    run("restore", "a.ome.tif", "-o", "volume.tif", "-k", "k.npy", "-m", "tikhonov")
    assert_allclose(
        tifffile.imread("volume.tif"), nlrd.restore(stack, np.load("k.npy"), model="tikhonov"), atol=0.01
    )
    assert 'PhysicalSizeZ="0.5"' in tifffile.tiffcomment("volume.tif")


def test_defects_are_counted_and_fill_values_stay(run):
    spoiled, mask = F.astype(np.float32), np.ones(F.shape, np.uint8)
    spoiled[30, 30], spoiled[:3, :3], spoiled[50:55, 50:55], mask[50:55, 50:55] = 5000, -9999, 0, 0
    np.save("a.npy", spoiled)
    imagecodecs.imwrite("mask.png", mask)
    assert "left out 10 values" in run("restore", "a.npy", "-o", "b.npy", *DISK, "--mask", "mask.png")[1]
    expected = nlrd.restore(spoiled, KERNEL, mask=mask)
    assert_allclose(np.load("b.npy"), np.where(spoiled == -9999, spoiled, expected), atol=0.01)
    assert "left out" not in run("restore", "a.npy", "-o", "c.npy", *DISK, "--keep-defects", "-m", "tv")[1]


def test_a_psf_at_another_pixel_size_is_resampled(run):
    tifffile.imwrite("a.tif", F, imagej=True, resolution=(10, 10), metadata={"unit": "um"})
    for size, changes in ((100, 0), (130, 1)):
        tifffile.imwrite("k.ome.tif", KERNEL, metadata={"PhysicalSizeX": size, "PhysicalSizeXUnit": "nm"})
        _, said, complaints = run("restore", "a.tif", "-o", f"{size}.tif", "-k", "k.ome.tif")
        assert said.count("from pixels of 0.13 µm to 0.1") == said.count("resampled") == changes
        assert changes or not complaints


def test_a_camera_can_be_stated(run):
    np.save("clean.npy", 10 * CLEAN + 100)
    camera = ("--noise", "read=2, gain=3, offset=100")
    run("degrade", "clean.npy", "-o", "a.npy", *DISK, *camera)
    f, noise = np.load("a.npy"), nlrd.Noise(2, 3, 100)
    mean = nlrd.degrade(10 * CLEAN + 100, KERNEL, noise=0, boundary="open")
    assert np.mean((f - mean) ** 2 / noise.variance(mean)) == pytest.approx(1, rel=0.05)
    run("restore", "a.npy", "-o", "b.npy", *DISK, *camera)
    assert_allclose(np.load("b.npy"), nlrd.restore(f, KERNEL, noise=noise), atol=0.01)


def test_colour_in_a_bare_array_is_not_guessed(run):
    np.save("a.npy", np.dstack([F, F, F]))
    assert "--channel-axis" in run("restore", "a.npy", "-o", "b.npy", *DISK)[2][0]
    assert run("restore", "a.npy", "-o", "b.png", *DISK, "--channel-axis", -1)[0] == 0
    assert imagecodecs.imread("b.png").shape == (*F.shape, 3)


def test_linear_light_undoes_a_physical_blur(run):
    imagecodecs.imwrite("clean.png", CLEAN.astype(np.uint8))
    run("degrade", "clean.png", "-o", "a.png", *DISK, "--linear", "--noise", 0)
    run("restore", "a.png", "-o", "linear.png", *DISK, "--linear")
    run("restore", "a.png", "-o", "plain.png", *DISK, "--tone-curve", "linear")
    assert (
        nlrd.psnr(imagecodecs.imread("linear.png"), CLEAN)
        > nlrd.psnr(imagecodecs.imread("plain.png"), CLEAN) + 3
    )


def test_a_folder_goes_on_past_a_bad_file(run):
    Path("in").mkdir()
    Path("in/a[red]\x1b[2J.png").write_bytes(b"")
    imagecodecs.imwrite("in/b.png", F)
    code, _, complaints = run("restore", "in", "-o", "out", *DISK)
    assert code == 1 and complaints == [
        r"nlrd: error: in/a[red]\x1b[2J.png: is empty; get or export it again"
    ]
    assert [path.name for path in Path("out").iterdir()] == ["b.png"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("missing.png", "-o", "b.png", *DISK), "missing.png"),
        (("a.png", "-o", "a.png", *DISK), "--overwrite"),
        (("a.png", "-o", "b.gif", *DISK), ".tif"),
        (("a.png", "-o", "b.png", *DISK, "--float"), "write a .tif"),
        (("a.png", "-o", "b.png", "-k", "disk:x"), "disk:RADIUS"),
        (("a.png", "-o", "b.png", "-k", "blob:3"), "disk:RADIUS"),
        (("a.png", "-o", "b.png", "-k", "disk:70"), "larger than the image"),
        (("a.png", "-o", "b.png", *DISK, "-m", "a.png"), "not a whole"),
        (("a.png", "-o", "b.png", *DISK, "--noise", "-1"), "--noise"),
        (("a.png", "-o", "b.png", *DISK, "--max-pixels", 10), "limit"),
        (("a.png", "-o", "b.png", "--kernel"), "--kernel"),
        (("a.png", "-o", "b.png", *DISK, "-k", "disk:3"), "one for each channel"),
        (("a.png", "-o", "b.png", *DISK, "--noise", "read=1,iso=2"), "read=R,gain=G"),
    ],
)
def test_bad_input_gets_one_line(arguments, words, run):
    imagecodecs.imwrite("a.png", F)
    code, _, (complaint,) = run("restore", *arguments)
    assert code != 0 and words in complaint
    assert [path.name for path in Path().iterdir()] == ["a.png"] and np.array_equal(
        imagecodecs.imread("a.png"), F
    )


@pytest.mark.parametrize("source", ["cards", "ERR", "IVAR", "stale cards"])
def test_a_fits_files_own_noise_is_used_if_its_pixels_bear_it_out(source, run):
    from astropy.io import fits

    camera, light = nlrd.Noise(3, 0.5), nlrd.degrade(4 * CLEAN + 200, nlrd.kernels.disk(3), noise=0)
    units = fits.HDUList([fits.PrimaryHDU(nlrd.degrade(light, None, noise=camera))])
    if source.endswith("cards"):
        units[0].header.update(GAIN=2.0 if source == "cards" else 0.2, RDNOISE=6.0)
    else:
        units.append(fits.ImageHDU(camera.variance(light) ** {"ERR": 0.5, "IVAR": -1}[source], name=source))
    units.writeto("a.fits")
    code, said, _ = run("restore", "a.fits", "-k", "disk:3", "-m", "tikhonov", "--save-capture", "a.npz")
    assert code == 0 and ("from the file" in said) == (source != "stale cards")
    variance = nlrd.load("a.npz").noise[0].variance(600.0)
    assert variance == pytest.approx(camera.variance(600.0), rel=0.3 if source == "stale cards" else 0.05)
