"""Microscopes' formats, cubes of bands, PSFs and lists of points."""

import os
from pathlib import Path

import filelock
import mrc
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from pylibCZIrw import czi

import nlrd_jax as nlrd
from nlrd_jax import io, kernels
from nlrd_jax.cli import _process
from nlrd_jax.io import _archive
from nlrd_jax.io._pixel_size import pixel_size, plane_spacing
from nlrd_jax.io._point_lists import read_points

STACK = np.random.default_rng(0).integers(100, 900, (2, 5, 24, 32)).astype("u2")
PLAIN = ("-m", "tikhonov", "--keep-defects", "--trust-kernel", "--noise", "1")


def write_czi(name):
    with czi.create_czi(name) as file:
        for channel, plane in np.ndindex(2, 5):
            file.write(STACK[channel, plane, ..., None], plane={"C": channel, "Z": plane})
        file.write_metadata(channel_names={0: "DAPI", 1: "GFP"}, scale_x=1e-7, scale_y=1e-7, scale_z=3e-7)


def write_mrc(name):
    mrcfile.write(name, STACK[0], voxel_size=(1000, 1000, 3000))


def write_dv(name):
    mrc.save(STACK, name, zAxisOrder="wz", metadata={"dx": 0.1, "dy": 0.1, "dz": 0.3, "wave0": 435})


@pytest.mark.parametrize(
    ("name", "write", "axes", "words"),
    [
        ("a.czi", write_czi, "CZYX", "GFP"),
        ("a.mrc", write_mrc, "ZYX", ""),
        ("a.dv", write_dv, "CZYX", "435 nm"),
    ],
)
def test_a_microscopes_file_becomes_ome_tiff(name, write, axes, words, run):
    write(name)
    code, _, (warning,) = run("restore", name, "-k", "none", *PLAIN, "--strength", 0)
    result = io.read_image(f"{name}.restored.ome.tif")
    assert code == 0 and "instrument settings" in warning and result.axes == axes
    np.testing.assert_array_equal(result.pixels, STACK if "C" in axes else STACK[0])
    assert (pixel_size(result)[0], plane_spacing(result)[0]) == pytest.approx((0.1, 0.3))
    assert words in result.details["tiff"]["ome"]


@pytest.mark.parametrize(
    ("name", "words"), [("a.oib", "Bio-Formats"), ("a.nd2", "does not hold"), ("a.avi", "combine")]
)
def test_a_format_that_is_not_read_gets_a_remedy(name, words, run):
    Path(name).write_bytes(bytes(range(1, 256)))
    code, _, (line,) = run("restore", name, "-o", "out.tif")
    assert code == 1 and words in line


@pytest.mark.parametrize("version", ["0.4", "0.5", "0.6"])
def test_an_ome_zarr_states_its_axes_and_its_voxel(version, tmp_path):
    axes = [{"name": x, "type": "space", "unit": "nanometer"} for x in "zyx"]
    scale = {"type": "scale", "scale": [300, 100, 100]}
    scales = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": [scale]}]}
    if version == "0.6":
        steps = {"type": "sequence", "transformations": [scale], "output": {"name": "physical"}}
        scales = {"coordinateSystems": [{"name": "physical", "axes": axes}]}
        scales["datasets"] = [{"path": "0", "coordinateTransformations": [steps]}]
    attributes = {"multiscales": [scales]} if version == "0.4" else {"ome": {"multiscales": [scales]}}
    zarr.open_group(tmp_path / "a.zarr", mode="w", attributes=attributes).create_array("0", data=STACK[0])
    image = io.read_image(tmp_path / "a.zarr")
    assert image.axes == "ZYX" and (pixel_size(image)[0], plane_spacing(image)[0]) == pytest.approx(
        (0.1, 0.3)
    )


@pytest.mark.parametrize("words", [(), ("--channel-axis", 0)])
def test_each_band_of_a_cube_gets_its_own_psf(words, run, photo):
    blurs = np.array([kernels.gaussian(width, 11) for width in (1.4, 1.1, 1.2)])
    cube = np.array([nlrd.degrade(photo * (i + 1), k, noise=1) for i, k in enumerate(blurs)], "f4")
    fits.writeto("cube.fits", cube)
    fits.writeto("psfs.fits", blurs)
    assert run("restore", "cube.fits", "-k", "psfs.fits", "-o", "out.fits", *PLAIN, *words)[0] == 0
    options = {"model": "tikhonov", "find_defects": False, "trust_kernel": True, "noise": 1}
    each = [nlrd.restore(*pair, **options) for pair in zip(cube, blurs, strict=True)]
    np.testing.assert_allclose(fits.getdata("out.fits"), each, atol=0.1)
    np.testing.assert_allclose(nlrd.restore(cube, blurs / 3, channel_axis=0, **options), each, atol=0.1)


def test_a_psf_from_the_optics_is_cut_to_the_stack(run):
    tifffile.imwrite("a.tif", STACK[0], imagej=True, metadata={"axes": "ZYX"})
    code, said, _ = run("restore", "a.tif", "-k", "widefield:0.85,0.52,1.0,0.3x0.13", *PLAIN)
    assert code == 0 and "cut the PSF to 5 by 23 by 31" in said


def test_a_measured_psf_says_what_light_it_lacks():
    sky = np.zeros((200, 200))
    sky[50::100, 50::100] = 1e6
    halo = 0.6 * kernels.gaussian(1.2, 61) + 0.4 * kernels.gaussian(10, 61)
    with pytest.warns(nlrd.KernelWarning, match=r"holds only about 7\d%"):
        nlrd.measure_psf(nlrd.degrade(sky, halo, noise=1))


@pytest.mark.parametrize(
    "text",
    [
        ",y,x\n0,80.5,10\n1,22,40\n",
        "name;x;y;note\nA;10;80,5;bright, round\nB;40;22;\n",
        " \tLabel\tX\tY\n1\tbeads.tif\t10\t80.5\n2\tbeads.tif\t40\t22\n",
        "# %ECSV 1.0\n# - {name: x}\nid xcentroid ycentroid flux\n1 10 80.5 3\n2 40 22 nan\n",
        "      y   x\n0  80.5  10\n1  22.0  40\n",
        "row,col\n80.5,10\n22,40\n",
        "10 80.5\n40 22\n",
    ],
)
def test_points_are_read_by_the_names_of_their_columns(text, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    assert read_points(tmp_path / "a.csv").tolist() == [[80.5, 10], [22, 40]]


@pytest.mark.parametrize(
    ("header", "arrays"),
    [
        ({"tone_curve": {"name": "srgb", "white": 0}}, {}),
        ({}, {"planes.rotation": np.zeros((1, 1))}),
        ({}, {"levels.low": np.array([1e9])}),
        ({}, {"planes.noise": np.array([-1.0])}),
    ],
)
def test_a_capture_with_impossible_values_is_refused(header, arrays, tmp_path):
    nlrd.save(nlrd.estimate_capture(STACK[0, 0], None), path := tmp_path / "a.npz")
    old, values = _archive.read(path, "capture", 3)
    _archive.write(path, "capture", 3, old | header, values | arrays, True)
    with pytest.raises(ValueError, match="make it again"):
        nlrd.load(path)


def test_what_a_killed_run_left_is_cleared_and_a_live_ones_is_not(tmp_path):
    for name in "dead", "live", "replacing":
        (tmp_path / f".nlrd-{name}.partial" / "new").mkdir(parents=True)
    (tmp_path / ".nlrd-replacing.partial" / "old-0").touch()
    with filelock.FileLock(tmp_path / ".nlrd-live.partial" / "lock"):
        io.write_image(tmp_path / "a.png", io.Image.plain(STACK[0, 0]))
    left = sorted(path.name for path in tmp_path.iterdir())
    assert left == [".nlrd-live.partial", ".nlrd-replacing.partial", "a.png"]


def test_a_file_of_xla_flags_is_left_alone(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "flags.txt")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    monkeypatch.setattr(_process, "is_ours", True)
    _process.start_jax(solves_only=True)
    assert os.environ["XLA_FLAGS"] == "flags.txt"


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "#NAME?", "NaN"])
def test_a_point_with_no_coordinate_is_refused_by_its_line(cell, tmp_path):
    (tmp_path / "a.csv").write_text(f"x,y\n# 2 points\n{cell},30.25\n40,8.75\n")
    with pytest.raises(ValueError, match="line 3"):
        read_points(tmp_path / "a.csv")
