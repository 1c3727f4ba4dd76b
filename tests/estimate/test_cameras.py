import warnings

import numpy as np
import pytest
from scipy import ndimage, signal

import nlrd_jax as nlrd
from benchmarks import captures
from nlrd_jax import kernels

KERNEL = kernels.gaussian(1.3)


@pytest.mark.quick(4)
@pytest.mark.parametrize("condition", captures.CONDITIONS, ids=lambda condition: condition.__name__)
@pytest.mark.parametrize(
    "model", ["balanced", *(pytest.param(x, marks=pytest.mark.slow) for x in ("fast", "best"))]
)
def test_no_capture_gets_worse_and_no_smoothing_does_as_well(condition, model):
    cases = captures.cases(condition, 112)
    gains = [case.gain(case.restored(model=model)) for case in cases]
    smoothed = [
        max(case.gain(ndimage.gaussian_filter(1.0 * case.observed, s, axes=(0, 1))) for s in (0, 0.5, 1, 2))
        for case in cases
    ]
    assert min(gains) > 0 and np.mean(gains) > np.mean(smoothed) + 0.5


@pytest.mark.parametrize("sky", [60, 2000])
def test_stars_sharpen_without_rings_or_lost_light(sky, rng):
    light, places = np.full((112, 112), float(sky)), [(18 + 25 * i, 20 + 24 * j) for i, j in np.ndindex(3, 4)]
    fluxes = np.geomspace(4e4, 1e6, 12)
    light[tuple(zip(*places, strict=True))] += fluxes
    f = nlrd.degrade(light, KERNEL, noise=nlrd.Noise(4, 1), seed=rng)
    u, sigma = nlrd.restore(f, KERNEL) - sky, f[85:].std()
    boxes = np.array([u[y - 6 : y + 7, x - 6 : x + 7] for y, x in places])
    assert u[85:].std() < sigma and u.min() > -10 * sigma
    assert np.median(np.abs(boxes.sum((1, 2)) / fluxes - 1)) < 0.02
    assert (
        np.median(boxes.max((1, 2)) / fluxes) > 0.8 * kernels.gaussian(1.9 / 2.355).max() > 2 * KERNEL.max()
    )


@pytest.mark.parametrize("model", ["balanced", "tv"])
def test_light_stays_positive_and_differences_keep_their_sign(model, photo):
    dark = np.maximum(photo - 120, 0)
    counts = nlrd.degrade(dark, KERNEL, noise=nlrd.Noise(0, 1), boundary="open").clip(0)
    assert nlrd.restore(counts, KERNEL, model=model).min() == 0
    assert nlrd.restore(counts, KERNEL, model=model, nonnegative=False).min() < 0
    subtracted = nlrd.degrade(dark, KERNEL, noise=5, boundary="open") - 2
    result = nlrd.restore(subtracted, KERNEL, model=model)
    assert result.min() < -1 and result.mean() == pytest.approx(subtracted.mean(), abs=0.1)
    assert nlrd.restore(subtracted, KERNEL, model=model, nonnegative=True).min() == 0


def test_a_dim_frame_ignores_its_full_scale(photo):
    f = nlrd.degrade(4 * photo, KERNEL, noise=10, boundary="open")
    np.testing.assert_allclose(nlrd.restore(f, KERNEL, data_range=65535), nlrd.restore(f, KERNEL))


def test_a_stated_camera_beats_a_single_level():
    (case, *_), camera = captures.cases(captures.fluorescence, 112), nlrd.Noise(4, 3, 395)
    stated, estimated, *levels = (case.gain(case.restored(noise=x)) for x in (camera, None, 5, 15, 30, 45))
    assert stated > max(levels) and estimated > stated - 0.3


def test_a_camera_has_its_variance():
    f = nlrd.degrade(np.repeat([[90.0], [100], [900]], 40000, 1), None, noise=nlrd.Noise(2, 3, 100))
    assert f.mean(1) == pytest.approx([90, 100, 900], abs=0.6)
    assert f.var(1) == pytest.approx([4, 4, 2404], rel=0.03)


def test_a_sharp_dark_scene_with_clipped_points_is_left_nearly_alone(photo, rng):
    clouds = ndimage.gaussian_filter(rng.normal(size=photo.shape), 1.5)
    scene = np.where(clouds > 2.2 * clouds.std(), 255, np.round(photo / 3))
    with pytest.warns(nlrd.KernelWarning, match="narrowed to 0%"):
        result = nlrd.restore(scene, KERNEL)
    assert nlrd.psnr(result, scene) > 35


def test_a_contradicted_kernel_is_named_and_a_right_one_is_not(photo):
    f, wide = nlrd.degrade(photo, KERNEL, noise=2, boundary="open"), kernels.gaussian(2.6)
    with pytest.warns(nlrd.KernelWarning, match=r"narrowed to [3-6]\d%.*trust_kernel"):
        gentle = nlrd.restore(f, wide)
    with warnings.catch_warnings(action="error"):
        nlrd.restore(f, KERNEL)
        harsh = nlrd.restore(f, wide, noise=2, trust_kernel=True)
    assert nlrd.psnr(gentle, photo) > nlrd.psnr(f, photo) + 1 > nlrd.psnr(harsh, photo)


@pytest.mark.parametrize(
    ("spoil", "words"), [(np.fft.ifftshift, "corner"), (lambda kernel: kernel + 0.002, "background")]
)
def test_a_mistaken_array_is_warned_of(spoil, words, photo):
    with pytest.warns(nlrd.KernelWarning, match=words):
        nlrd.restore(photo, spoil(kernels.gaussian(1.3, 15)), model="tikhonov")


def test_empty_wings_may_be_wider_than_the_image(photo):
    f = nlrd.degrade(photo[:40, :40], KERNEL, noise=2, boundary="open")
    wide, tight = (nlrd.restore(f, kernels.gaussian(1.3, size)) for size in (75, 15))
    assert np.abs(wide - tight).mean() < 0.5


def test_a_sparse_volume_is_better_than_by_richardson_lucy(rng):
    light, kernel = np.zeros((16, 30, 30)), kernels.gaussian(1.2, ndim=3)
    for z, y in rng.integers(4, 12, (5, 2)):
        light[z, 2 * y, 5:25] = 2000
    f = nlrd.degrade(light + 2, kernel, noise=nlrd.Noise(0, 1), seed=rng).clip(0)
    u, errors = np.full(f.shape, f.mean()), []
    for _ in range(60):
        u = u * signal.fftconvolve(f / signal.fftconvolve(u, kernel, "same"), kernel, "same")
        errors.append(np.std(u - light))
    result = nlrd.restore(f, kernel)
    assert result.min() >= 0 and np.std(result - light) < min(errors)


def test_small_clipped_clouds_stay_white(rng):
    clouds = ndimage.gaussian_filter(rng.normal(size=(112, 112)), 1.2)
    sea = [12, 25, 45] + rng.normal(0, 2, (112, 112, 3))
    scene = (sea + 900 * (clouds / clouds.std() - 1.7).clip(0)[..., None] * [0.8, 1, 1.6]).clip(0, 255)
    result = nlrd.restore(scene, kernels.from_mtf(0.3), channel_axis=-1, trust_kernel=True).clip(0, 255)
    white = result[(scene == 255).all(-1)]
    assert np.ptp(white[white.max(1) > 220], axis=1).max() < 1 and np.mean(white.min(1) > 220) > 0.5


def test_only_a_photographs_colour_follows_its_brightness(photo, rng):
    bands = np.stack([photo * share for share in (1, 0.8, 0.6, 0.5)], -1)
    f = nlrd.degrade(bands, KERNEL, noise=2, channel_axis=-1)
    assert "steers" in str(nlrd.estimate_capture(f[..., :3], KERNEL, channel_axis=-1))
    assert "steers" not in str(nlrd.estimate_capture(f, KERNEL, channel_axis=-1))


@pytest.mark.parametrize(("condition", "least"), [(captures.already_sharp, 0), (captures.print_on_paper, 8)])
def test_a_larger_sharp_texture_or_page_is_not_misread(condition, least):
    assert min(case.gain(case.restored()) for case in captures.cases(condition, 256)) > least


def test_a_slight_blur_is_narrowed_only_if_it_would_need_negative_light(photo, rng):
    scene, kernel = 15 + photo / 20, kernels.from_mtf(0.3)
    scene[:60] += 150 * (ndimage.gaussian_filter(rng.normal(size=(60, 112)), 1) > 0.25)
    assert nlrd.estimate_capture(nlrd.degrade(scene, kernel, noise=1), kernel).contradicted is None
    sharp = nlrd.degrade(scene, None, noise=1)
    with pytest.warns(nlrd.KernelWarning, match="narrowed"):
        black = [np.mean(nlrd.restore(sharp, kernel, trust_kernel=x) < 1) for x in (False, True)]
    assert black[0] < black[1] / 8
