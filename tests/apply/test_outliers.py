"""Pixels that the blur does not explain."""

import jax
import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax import kernels
from nlrd_jax._apply.fills import without_fills
from nlrd_jax._apply.outliers import detection, network, residuals
from nlrd_jax._apply.outliers.detection import find_outliers
from nlrd_jax._capture.tone_curves import LINEAR
from nlrd_jax._networks.weights import load
from nlrd_jax._numerics import spectral
from nlrd_jax.physics._borders import padded
from nlrd_jax.physics._convolution import Convolution
from nlrd_jax.physics._spectra import WHITE
from training.pictures import page

BLURS = [kernels.disk(2), kernels.gaussian(0.9), kernels.shake(13, seed=1), kernels.motion(9, 0)]
CLEAN = nlrd.samples.load("camera")[60:220, 180:340]


def screened(image, kernel):
    """Where pixels are left out, and where they are kept as they are."""
    result = find_outliers(
        padded(np.asarray(image, float)[None], (288, 288), np.nan), Convolution(kernel), LINEAR, WHITE
    )
    if result is None:
        return np.zeros((2, *image.shape), bool)
    inner = np.s_[0, : image.shape[0], : image.shape[1]]
    return result.rejected[inner] > 0.5, result.kept[inner] > 0.5


def found(image, kernel):
    return screened(image, kernel)[0]


def covers(left_out, bad, spare):
    """Whether every bad pixel is left out, and no more than `spare` sound ones with them."""
    return left_out[bad].all() and np.count_nonzero(left_out & ~bad) <= spare


def blurred(kernel, clean=CLEAN):
    return nlrd.degrade(clean, kernel, noise=2, boundary="open", channel_axis=-1 if clean.ndim == 3 else None)


def lettering(shape):
    sheet = Image.new("L", shape[1::-1])
    ImageDraw.Draw(sheet).text((12, 70), "CAM 3  08/11", 255, ImageFont.load_default(17))
    return np.asarray(sheet) / 255


@pytest.mark.parametrize("kernel", BLURS)
def test_hot_and_dead_pixels_are_found_in_any_units(kernel, rng):
    f = blurred(kernel)
    assert not found(f, kernel).any()
    bad = np.zeros(f.shape, bool)
    bad[::13, ::11] = True
    spoiled = np.where(bad, rng.choice([-400, 700, 65535], f.shape), f)
    assert covers(found(spoiled, kernel), bad, bad.sum() / 2)
    assert np.array_equal(found(1e-9 * spoiled - 3, kernel), found(spoiled, kernel))


@pytest.mark.parametrize("thickness", [1, 2])
@pytest.mark.parametrize("direction", [(0, 1), (1, 1), (1, -0.5)])
def test_a_cosmic_ray_is_found(direction, thickness, rng):
    f, track = blurred(BLURS[0]), np.zeros(CLEAN.shape, bool)
    track[tuple((50 + np.outer(direction, range(9))).astype(int))] = True
    track = ndimage.maximum_filter(track, thickness)
    left_out, kept = screened(f + track * rng.uniform(500, 1300, f.shape), BLURS[0])
    assert covers(left_out, track, track.sum() / 3) and not kept.any()


@pytest.mark.parametrize("kernel", [*BLURS, kernels.gaussian(0.5)])
@pytest.mark.parametrize("limit", [4095, np.inf])
def test_a_star_is_never_a_defect(kernel, limit, rng):
    sky = np.full((160, 160), 50.0)
    sky[tuple(rng.integers(160, size=(2, 60)))] += np.geomspace(30, 3e5, 60)
    assert not found(np.minimum(nlrd.degrade(sky, kernel, noise=nlrd.Noise(3, 1)), limit), kernel).any()


@pytest.mark.filterwarnings("ignore::nlrd_jax.KernelWarning")
@pytest.mark.parametrize("actual", [None, kernels.gaussian(0.7), BLURS[0]])
@pytest.mark.parametrize("seed", range(4))
def test_ink_is_never_filled_in_even_if_the_kernel_is_too_wide(actual, seed):
    f = nlrd.degrade(page(np.random.default_rng(seed)).mean(-1), actual, noise=1.5).round().clip(0, 255)
    left_out, kept = screened(f, BLURS[0])
    assert not (left_out & ~kept & (f < 128)).any()


@pytest.mark.parametrize("value", [0, 255, -9999, -3.4e38, 9.97e36])
def test_margins_and_fill_values_are_found(value):
    f = blurred(BLURS[0], 0.8 * CLEAN + 30)
    outside = ndimage.rotate(np.ones(f.shape), 12, reshape=False, order=0) == 0
    f = np.where(outside, value, f)
    assert (
        covers(found(f, BLURS[0]), outside, 20)
        if 0 <= value <= 255
        else covers(without_fills(f[None])[1][0], outside, 0)
    )


@pytest.mark.slow
def test_a_black_ground_and_a_white_sky_are_restored_as_if_they_were_trusted():
    clean = 3 * CLEAN - 200
    f = blurred(BLURS[0], clean).clip(0, 255)
    results = (nlrd.restore(f, BLURS[0], find_defects=x).clip(0, 255) for x in (True, False))
    searched, trusting = (nlrd.psnr(x, clean.clip(0, 255)) for x in results)
    assert searched > trusting - 0.05


def test_defects_are_unobserved_unless_the_search_is_off():
    f = blurred(BLURS[0])[:112, :112] + 20
    good = np.ones(f.shape, bool)
    f[40, 50], f[70:74, 20:24], f[:, :9] = 5000, -3.4e38, 0
    good[40, 50] = good[70:74, 20:24] = good[:, :9] = False
    capture = nlrd.estimate_capture(f, BLURS[0], mask=good)
    np.testing.assert_allclose(nlrd.estimate_capture(f, BLURS[0]).levels, capture.levels, rtol=0.03)
    searched, told = (nlrd.restore(f, capture, mask=mask) for mask in (None, good))
    assert nlrd.psnr(searched[:, 9:], told[:, 9:]) > 50
    assert np.all(searched[:, :9] == 0)
    trusting = nlrd.restore(np.maximum(f, 0), BLURS[0], find_defects=False)
    assert np.abs(trusting - told)[35:45, 45:55].max() > 300


def captioned(f, clean, rng):
    cover = lettering(f.shape)
    return *(x + cover * (250 - x) for x in (f, clean)), cover > 0


def between_bars(f, clean, rng):
    bars = np.abs(np.indices(f.shape)[1] - 80) > 62
    return np.where(bars, 9, f), np.where(bars, 9, clean), bars


def with_an_inset(f, clean, rng):
    inset = np.pad(np.ones((40, 50), bool), ((100, 20), (15, 95)))
    sharp = nlrd.samples.load("coins")[:160, :160]
    return np.where(inset, sharp, f), np.where(inset, sharp, clean), inset


def with_dead_lines(f, clean, rng):
    bad = np.isin(np.indices(f.shape)[0], [31, 32, 120])
    return np.where(bad, 255, f), clean, bad


def salted(f, clean, rng):
    bad = rng.uniform(size=f.shape) < 0.05
    return np.where(bad, rng.choice([0, 255], f.shape), f), clean, bad


@pytest.mark.quick(4)
@pytest.mark.parametrize("fault", [captioned, between_bars, with_an_inset, with_dead_lines, salted])
@pytest.mark.parametrize("kernel", [kernels.disk(3), BLURS[2]], ids=["disk", "shake"])
def test_a_fault_costs_little_more_than_if_it_were_masked(fault, kernel, rng):
    f, truth, where = fault(blurred(kernel), CLEAN, rng)
    told = np.where(where & (f == truth), f, nlrd.restore(f, kernel, mask=~where))
    trusting = nlrd.restore(f, kernel, find_defects=False, trust_kernel=True)
    unaided, told, trusting = (
        nlrd.psnr(x.clip(0, 255), truth) for x in (nlrd.restore(f, kernel), told, trusting)
    )
    assert unaided > told - 1 and unaided > trusting + 2


@pytest.mark.slow
def test_tiles_and_apply_agree_on_a_caption():
    clean = nlrd.samples.load("chelsea", colour=True)[60:220, 100:340]
    cover = lettering(clean.shape)[..., None]
    f = blurred(kernels.disk(3), clean) * (1 - cover) + cover * [250, 220, 40]
    capture = nlrd.estimate_capture(f, kernels.disk(3), channel_axis=-1)
    whole = nlrd.restore(f, capture, model="fast")
    assert np.abs(whole - f)[cover[..., 0] > 0.5].max() < 8
    assert nlrd.psnr(nlrd.restore(f, capture, model="fast", tile=80), whole) > 48
    assert nlrd.psnr(jax.jit(nlrd.apply)(nlrd.load("fast"), f, capture), whole) > 55


def test_a_hot_pixel_goes_from_every_plane_of_a_volume(rng):
    kernel = kernels.gaussian(1.2, ndim=3)
    f = nlrd.degrade(
        100 + 900 * ndimage.gaussian_filter(rng.uniform(size=(10, 40, 40)), 1.5), kernel, noise=2
    )
    spoiled = f.copy()
    spoiled[:, 20, 13] = 4095
    assert np.abs(nlrd.restore(spoiled, kernel, noise=2) - nlrd.restore(f, kernel, noise=2)).max() < 15


@pytest.mark.slow
def test_a_margin_is_kept_when_enlarging():
    camera = nlrd.physics.Downsample(kernels.gaussian(1.5), 2)
    small, clean = blurred(camera) + 30, CLEAN + 30
    whole = nlrd.restore(small, camera)
    small[:, :10] = 0
    large = nlrd.restore(small, camera)
    assert not large[:, :20].any()
    assert nlrd.psnr(large[:, 20:], clean[:, 20:]) > nlrd.psnr(whole[:, 20:], clean[:, 20:]) - 0.5


def test_a_sound_picture_needs_no_network(monkeypatch):
    monkeypatch.setattr(detection, "_classified", None)
    f = nlrd.degrade(CLEAN, BLURS[0], noise=nlrd.Noise(2, 0.5), boundary="open")
    assert np.array_equal(nlrd.restore(f, BLURS[0]), nlrd.restore(f, BLURS[0], find_defects=False))


def test_a_picture_of_another_shape_compiles_nothing(compilations, rng):
    image = rng.normal(100, 2, (1, 100, 100))
    image[0, 50, 60] = 250
    for grid in ((300, 120), (120, 330)):
        compilations.clear()
        found = find_outliers(padded(image, grid, np.nan), Convolution(BLURS[0]), LINEAR, WHITE)
        assert found.rejected[0, 50, 60] == 1
    assert not compilations


def test_the_inpainting_solves_its_equation(rng, float64):
    f, w = rng.normal(size=(8, 10)), rng.uniform(0.3, 1, (8, 10))
    otf = np.fft.fft2(kernels.embedded(BLURS[0], f.shape).astype(float))
    laplacian = sum(
        4 * np.sin(np.pi * x) ** 2 for x in np.meshgrid(*map(np.fft.fftfreq, f.shape), indexing="ij")
    )
    g = residuals.inpainted(*map(jax.numpy.asarray, (f, w, np.abs(otf[:, :6]) ** 2)), iterations=300)
    reblurred = np.fft.ifft2(np.fft.fft2(g) * np.abs(otf) ** 2 / (np.abs(otf) ** 2 + 0.02 * laplacian)).real
    np.testing.assert_allclose(g, w * f + (1 - w) * reblurred, atol=0.15)


@pytest.mark.slow
def test_the_second_look_is_taken_when_the_first_finds_something():
    f = np.float32(nlrd.degrade(CLEAN[:64, :64] - CLEAN.mean(), BLURS[0], noise=2))
    f[20, 30] = 400
    given = (
        load("outliers"),
        f,
        np.ones_like(f),
        spectral.transfer_function(np.float32(BLURS[0]), f.shape),
        np.ones((64, 33), np.float32),
        2.0,
    )
    first, second = jax.jit(network.both_looks)(*given)
    np.testing.assert_allclose(jax.jit(network.assess)(*given).outlier, second.outlier, atol=0.05)
    assert np.abs(first.outlier - second.outlier).max() > 1


def test_faint_uneven_noise_is_measured_without_the_network(monkeypatch, rng):
    monkeypatch.setattr(detection, "_classified", None)
    levels = np.where(np.indices(CLEAN.shape)[1] < 120, 1.0, 2.0)
    f = padded(
        rng.normal(nlrd.degrade(CLEAN, BLURS[0], noise=0, boundary="open"), levels)[None], (288, 288), np.nan
    )
    result = find_outliers(f, Convolution(BLURS[0]), LINEAR, WHITE)
    noise = (result.spread * result.noise)[0, :160]
    np.testing.assert_allclose([noise[:, :110].mean(), noise[:, 130:160].mean()], [1, 2], rtol=0.1)
    assert not result.rejected.any()
