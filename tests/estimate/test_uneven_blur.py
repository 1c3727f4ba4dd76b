import numpy as np
import pytest
import tifffile
from scipy import ndimage

import nlrd_jax as nlrd
from benchmarks.captures import captioned
from benchmarks.tiles import mosaic
from nlrd_jax import kernels
from nlrd_jax._estimate.blind.areas import Picture
from nlrd_jax._estimate.blind.choice import Scorer, choose
from nlrd_jax._estimate.blind.families import Candidate
from training import depths

pytestmark = pytest.mark.slow
SHAKE = kernels.shake(15, seed=4)


@pytest.fixture(scope="module")
def picture():
    return nlrd.samples.load("camera")[60:316, 130:386].astype(float)


def verdict(f, kernel):
    picture = Picture(lambda window: f[None, *window], f.shape)
    return choose(Scorer(picture), [Candidate(kernel, "found")], picture)


def test_focus_that_changes_is_mapped_and_what_is_sharp_stays(picture, rng, tmp_path):
    strips = [picture, *(ndimage.convolve(picture, kernels.disk(radius)) for radius in (1.7, 2.5, 3.3))]
    f = rng.normal(np.choose(np.arange(256) // 64, strips), 1.5)
    capture = nlrd.estimate_capture(f)
    u = nlrd.restore(f, capture)
    assert nlrd.psnr(u[:, 72:], picture[:, 72:]) > nlrd.psnr(f[:, 72:], picture[:, 72:]) + 1.2
    assert nlrd.psnr(u[:, :52], picture[:, :52]) > 40
    nlrd.save(capture, tmp_path / "capture.npz")
    np.testing.assert_array_equal(nlrd.restore(f, nlrd.load(tmp_path / "capture.npz")), u)


def test_the_outline_of_a_sharp_subject_gets_no_rim(picture, rng):
    distance = np.hypot(*np.mgrid[-128:128, -128:128])
    cover = ndimage.gaussian_filter(1.0 * (distance < 55), 0.8)
    subject = 90 + 0.6 * nlrd.samples.load("coins")[:256, :256]
    scene = cover * subject + (1 - cover) * ndimage.convolve(picture, kernels.disk(3.5))
    u, outline = nlrd.restore(f := rng.normal(scene, 1.5), nlrd.estimate_focus(f)), abs(distance - 54) < 2
    assert nlrd.psnr(u[outline], scene[outline]) > 40


def test_a_background_that_is_far_out_of_focus_stays_smooth(picture, rng):
    soft = ndimage.convolve(picture, kernels.disk(16))
    f = rng.normal(np.where(np.arange(256) < 110, picture, soft), 1)
    u = nlrd.restore(f, nlrd.estimate_focus(f))
    assert nlrd.psnr(u[:, 130:], soft[:, 130:]) > 36 and nlrd.psnr(u[:, :100], picture[:, :100]) > 40


def test_a_caption_does_not_cost_a_picture_its_kernel(picture, rng):
    held = verdict(captioned(picture, SHAKE, rng).observed, SHAKE)
    assert held.blur is SHAKE and held.doubt is None


def test_an_even_defocus_keeps_its_kernel_under_a_tone_curve(picture, rng):
    disk = kernels.disk(2.6)
    f = rng.normal(255 * ndimage.convolve((picture / 255) ** 2.2, disk) ** (1 / 2.2), 1.5)
    assert verdict(f, disk).blur is disk


def test_a_kernel_that_the_picture_contradicts_is_dropped(rng):
    assert verdict(rng.normal(nlrd.samples.load("gravel")[:256, :256], 1.5), kernels.disk(2)).blur.size == 1


def test_a_kernel_that_fits_only_a_part_is_said_to(picture, rng):
    most, rest = (ndimage.convolve(picture, kernels.motion(17, angle)) for angle in (0, 90))
    f = rng.normal(np.where(np.arange(256)[:, None] < 190, most, rest), 1.5)
    with pytest.warns(nlrd.KernelWarning, match="only part of the blur"):
        nlrd.estimate_capture(f)


def test_a_kernel_is_trusted_less_if_it_misfits_a_corner(picture, rng):
    even, other = (ndimage.convolve(picture, kernels.motion(13, angle)) for angle in (0, 90))
    uneven = even.copy()
    uneven[100:170, 110:200] = other[100:170, 110:200]
    errors = [nlrd.estimate_capture(rng.normal(f, 1.5)).kernel_error for f in (even, uneven)]
    assert errors[1] > 1.5 * errors[0]


def test_each_frame_of_a_series_has_its_own_blur(picture, rng, run):
    frames = rng.normal([picture, ndimage.convolve(picture, kernels.disk(3)), picture], 1.5).astype(
        np.float32
    )
    tifffile.imwrite("series.tif", frames, imagej=True, metadata={"axes": "TYX"})
    assert run("restore", "series.tif", "-o", "out.tif")[0] == 0
    scores = [nlrd.psnr(frame, picture) for frame in tifffile.imread("out.tif")]
    assert min(scores[::2]) > 43 and scores[1] > nlrd.psnr(frames[1], picture) + 4


def test_a_region_mends_a_moving_subject_and_spares_the_rest(picture, rng, run):
    cover, still = np.pad(np.ones((130, 150)), [(60, 66), (50, 56)]), nlrd.samples.load("coins")[:256, :256]
    subject, veil = (ndimage.convolve(x, kernels.motion(11, 20)) for x in (picture * cover, cover))
    np.save("photo.npy", f := rng.normal(subject + (1 - veil) * still, 1.5))
    assert run("restore", "photo.npy", "-o", "out.npy", "--region", "56,66,138,118")[0] == 0
    u, inside, outside = np.load("out.npy"), np.s_[70:180, 60:190], ndimage.maximum_filter(cover, 41) == 0
    assert nlrd.psnr(u[inside], picture[inside]) > nlrd.psnr(f[inside], picture[inside]) + 1.5
    assert nlrd.psnr(u[outside], still[outside]) > 33


def test_the_map_of_an_even_defocus_shows_no_seams(rng):
    """Opposite sides of this scene differ, and the network reads it in squares that wrap around."""
    clean = 0.3 * nlrd.samples.load("gravel") + np.linspace(0, 170, 512)
    radii = nlrd.estimate_focus(rng.normal(ndimage.convolve(clean, kernels.disk(4)), 1)).radii
    columns = radii.mean(0)
    assert columns.min() > 0.8 * np.median(columns) > 2


@pytest.mark.parametrize("kernel", [kernels.shake(17, seed=3), kernels.disk(3)])
def test_a_slight_blur_keeps_its_kernel_in_a_scene_that_is_soft_in_places(kernel):
    f = nlrd.degrade(mosaic(600, 600, colour=True).mean(-1), kernel, noise=1.2, boundary="open")
    assert verdict(f, kernel).blur is kernel


def test_the_default_model_gains_under_an_estimated_map(rng):
    pictures = [np.dstack([nlrd.samples.load(name)] * 3) for name in nlrd.samples.HELD_OUT]
    gains = []
    for x in (depths.scene(pictures, rng, 0) for _ in range(12)):
        capture = nlrd.estimate_capture(x.observed, nlrd.estimate_focus(x.observed))
        gains.append(nlrd.psnr(nlrd.restore(x.observed, capture), x.clean) - nlrd.psnr(x.observed, x.clean))
    assert np.mean(gains) > 0.1
    assert not nlrd.estimate_capture(x.observed, nlrd.physics.Defocus([[1.0], [5.0]])).characters[0].uncertain
