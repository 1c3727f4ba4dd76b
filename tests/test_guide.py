"""Each recipe of the manual, on a file like its reader's."""

import re
import shlex
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
import rasterio
import tifffile
from astropy.io import fits
from PIL import Image
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax import kernels

pytestmark = pytest.mark.slow
DOCS = Path(__file__).parents[1] / "docs"
PAGE = "".join((DOCS / name).read_text(encoding="utf-8") for name in ("learning.md", "recipes.md"))
SECTIONS = dict(re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", PAGE, re.M))


@pytest.fixture
def follow(run):
    def recipe(title):
        for command in re.findall(r"^    nlrd (.*)", SECTIONS[title], re.M):
            code, _, complaints = run(*shlex.split(command))
            assert code == 0, complaints

    return recipe


def test_a_photograph(follow):
    clean = nlrd.samples.load("astronaut", colour=True)[40:168, 150:278]
    f = nlrd.degrade(clean, kernels.motion(9, 30), noise=1, boundary="open", channel_axis=-1)
    Image.fromarray(f.round().clip(0, 255).astype(np.uint8)).save("photo.jpg", quality=95)
    follow("A photograph")
    for name in ("photo.restored.jpg", "best.jpg"):
        assert nlrd.psnr(np.asarray(Image.open(name), float), clean) > nlrd.psnr(f, clean) + 3


def test_a_burst(follow):
    clean = nlrd.samples.load("camera")[90:218, 180:308]
    Path("burst").mkdir()
    for seed in range(3):
        f = nlrd.degrade(clean, kernels.motion(9, 60 * seed), noise=2, seed=seed, boundary="open")
        Image.fromarray(f.round().clip(0, 255).astype(np.uint8)).save(f"burst/{seed}.png")
    follow("A burst")
    assert nlrd.psnr(np.asarray(Image.open("sharp.png"), float), clean) > nlrd.psnr(f, clean) + 5


def test_a_time_series(follow, rng):
    clean = 20 + nlrd.samples.load("coins")[:96, :96] / 4
    frames = rng.poisson(clean, (7, *clean.shape)).astype(np.uint16)
    tifffile.imwrite("recording.tif", frames, imagej=True, metadata={"axes": "TYX"})
    follow("A time series")
    assert np.std(tifffile.imread("steady.tif") - clean) < 0.4 * np.std(frames - clean)


def test_a_microscope_stack(follow, rng):
    beads, psf = np.full((24, 72, 72), 100.0), kernels.gaussian((2, 1.2, 1.2))
    beads[12, 12::24, 12::24] = 2e5
    cell = 100 + 900 * (ndimage.gaussian_filter(rng.normal(size=(20, 40, 40)), 2) > 0.06)
    for name, light in (("beads.tif", beads), ("stack.tif", cell)):
        counts = rng.poisson(ndimage.convolve(light, psf)).astype(np.uint16)
        tifffile.imwrite(name, counts, imagej=True, metadata={"axes": "ZYX", "spacing": 0.2})
    follow("A microscope stack")
    assert nlrd.psnr(tifffile.imread("stack.restored.tif"), cell) > nlrd.psnr(counts, cell) + 1.5


def test_a_star_field(follow, rng):
    sky = np.full((120, 120), 100.0)
    sky[15::30, 15::30] += (fluxes := rng.uniform(2e4, 2e5, (4, 4)))
    counts = rng.normal(rng.poisson(ndimage.convolve(sky, kernels.gaussian(1.5))), 3).astype(np.float32)
    fits.writeto("field.fits", counts, fits.Header({"CRVAL1": 83.8}))
    follow("A star field")
    sharp, header = fits.getdata("field.restored.fits", header=True)
    np.testing.assert_allclose((sharp - 100).reshape(4, 30, 4, 30).sum((1, 3)), fluxes, rtol=0.05)
    assert sharp.max() > 3 * counts.max() and header["CRVAL1"] == 83.8


def test_a_satellite_scene(follow):
    clean = 500 + 8 * nlrd.samples.load("gravel")[:120, :120]
    counts = nlrd.degrade(clean, kernels.from_mtf(0.15), noise=4, boundary="open").round().astype(np.uint16)
    counts[:20, :20] = 0
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6), "nodata": 0}
    with rasterio.open("scene.tif", "w", "GTiff", 120, 120, 1, dtype="uint16", **place) as file:
        file.write(counts, 1)
    follow("A satellite scene")
    with rasterio.open("scene.restored.tif") as file:
        sharp = file.read(1)
        assert file.transform == place["transform"] and not sharp[:20, :20].any()
    assert np.std((sharp - clean)[20:]) < 0.5 * np.std((counts - clean)[20:])


def test_the_readmes_program_learns():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (DOCS.parent / "README.md").read_text("utf-8"), re.S)[1], names)
    before, after = (nlrd.psnr(names["restore"](names[x]), names["clean"]) for x in ("published", "free"))
    assert after > before + 1.5


def test_a_loop_of_ones_own():
    names = {"jax": jax, "optax": optax, "nlrd": nlrd, "kernel": kernels.disk(3)}
    exec(re.search(r"```python\n(.*?)```", SECTIONS["Your own loop"], re.S)[1], names)
    loss, start = jax.jit(names["loss"]), nlrd.NLRD(steps=10, lam=5, scheme="stabilised")
    assert loss(names["model"]) < loss(jax.tree.map(jax.numpy.float32, start)) - 0.5
    restored = nlrd.restore(names["blurred"][1], names["capture"], model=names["model"])
    assert nlrd.psnr(restored, names["clean"][1]) > nlrd.psnr(names["blurred"][1], names["clean"][1]) + 3
