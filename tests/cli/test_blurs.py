"""The ways in which a command comes by its blur."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import nlrd_jax as nlrd
from nlrd_jax import io, kernels
from nlrd_jax.cli.batch import destinations
from tests.estimate.test_from_points import error, field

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


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("restore a.png --region 1,2,3", "LEFT,TOP"),
        ("restore a.png --region 900,0,50,50", "no part"),
        ("restore a.png -k disk:2 --region 0,0,9,9", "--refine"),
        ("restore a.png --refine", "approximate kernel"),
        ("restore a.png --preview a.png", "name of its own"),
        ("restore a.png --save-kernel k.jpg", "cannot hold a kernel"),
        ("restore a.png -k auto -k disk:2", "once"),
        ("restore a.png --points a.csv", "--kernel stars"),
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
