import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax._apply import solving
from nlrd_jax._capture import record
from nlrd_jax.core._running import run

KERNEL = nlrd.kernels.disk(3)


@pytest.fixture(scope="module")
def blurred(photo):
    return nlrd.degrade(photo, KERNEL, boundary="open")


def test_it_is_solve_on_the_models_own_scale(photo):
    blurred = nlrd.degrade(photo, KERNEL)
    restored = nlrd.restore(blurred, KERNEL, model=nlrd.NLRD(steps=8), boundary="periodic", data_range=255)
    assert_allclose(restored, nlrd.solve(nlrd.NLRD(), blurred, KERNEL, steps=8).u, atol=0.02)


@pytest.mark.slow
def test_open_borders_are_nearly_as_good_as_known_surroundings():
    losses, inner = [], np.s_[16:-16, 16:-16]
    for name in nlrd.samples.HELD_OUT:
        clean = nlrd.samples.centre(nlrd.samples.load(name), 288)
        for kernel in (KERNEL, nlrd.kernels.average(5), nlrd.kernels.motion(20, 60)):
            f = nlrd.degrade(clean, kernel)
            known = nlrd.restore(f, kernel, boundary="periodic")[inner]
            losses.append(
                nlrd.psnr(known, clean[inner]) - nlrd.psnr(nlrd.restore(f[inner], kernel), clean[inner])
            )
    assert np.mean(losses) < 0.25


@pytest.mark.parametrize("model", ["balanced", "paper"])
def test_units_do_not_matter(model, blurred):
    counts = np.clip(np.round(blurred), 0, 255).astype(np.uint8)
    expected = nlrd.restore(counts, KERNEL, model=model, nonnegative=False)
    for dtype, scale, offset in ((">u2", 16, 100), ("f4", 1e-6, 0), ("f8", 1e200, -1e202), ("i4", 3, -5000)):
        restored = nlrd.restore(
            (counts * float(scale) + offset).astype(dtype), KERNEL, model=model, nonnegative=False
        )
        assert_allclose((restored - offset) / scale, expected, atol=0.05)


@pytest.mark.parametrize(
    "image", [np.zeros((20, 20), "u1"), np.full((20, 20), -3.5), np.array([[7]]), np.ones((9, 9), bool)]
)
def test_flat_images_come_back(image):
    assert np.array_equal(nlrd.restore(image, KERNEL), image)


@pytest.mark.parametrize("shape", [(1, 2), (2, 3), (1, 40), (6, 5)])
def test_tiny_images_are_finite(shape, rng):
    assert np.isfinite(nlrd.restore(rng.normal(size=shape), None)).all()


def test_threads_leave_the_warning_filters_alone(blurred):
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: nlrd.restore(blurred, KERNEL), range(12)))
    assert warnings.filters == before


def test_a_signal(rng):
    clean, kernel = np.repeat(rng.uniform(0, 255, 12), 25), np.ones(7)
    f = nlrd.degrade(clean, kernel / 7, boundary="open")
    assert nlrd.psnr(nlrd.restore(f, kernel, model="tuned"), clean) > nlrd.psnr(f, clean) + 3


def test_the_damage_of_gaps_stays_local(blurred):
    mask = np.ones(blurred.shape, bool)
    mask[40:60, 50:65] = mask[10, 10] = False
    masked = nlrd.restore(np.where(mask, blurred, 1e9), KERNEL, mask=mask, noise=3)
    for holed in (np.where(mask, blurred, np.nan), np.ma.array(blurred, mask=~mask)):
        assert np.array_equal(nlrd.restore(holed, KERNEL, noise=3), masked)
    far = ndimage.distance_transform_edt(mask) > 3 * len(KERNEL)
    assert np.abs(masked - nlrd.restore(blurred, KERNEL, noise=3))[far].max() < 3


@pytest.mark.parametrize("kernel", [KERNEL, nlrd.kernels.gaussian(2), nlrd.kernels.motion(15, 30)])
@pytest.mark.parametrize("flux", [8e3, 2e4, 3e5])
def test_a_clipped_star_does_not_ring(kernel, flux):
    sky = np.full((80, 80), 40.0)
    sky[40, 40] = flux
    f = np.minimum(nlrd.degrade(sky, kernel, noise=2), 255)
    restored = nlrd.restore(f, kernel)
    assert restored[40, 40] == pytest.approx(255) and restored.min() > 25
    assert np.abs(restored - 40)[ndimage.distance_transform_edt(f < 255) > 4].max() < 10


def test_a_broad_clipped_lamp_keeps_its_shape():
    sky = np.full((80, 80), 40.0)
    sky[30:50, 30:50] = 2e4
    restored = nlrd.restore(np.minimum(nlrd.degrade(sky, KERNEL, noise=2), 255), KERNEL)
    assert restored[30:50, 30:50].min() > 254 and restored.min() > 25


def test_clipped_white_paper_is_still_deblurred():
    page = np.full((96, 96), 258.0)
    page[20:80:12, 10:80] = page[21:80:12, 10:80] = page[10:90, 40:44] = 30
    f = np.minimum(nlrd.degrade(page, KERNEL, noise=2), 255)
    assert nlrd.psnr(nlrd.restore(f, KERNEL), page) > nlrd.psnr(f, page) + 5


def test_colour_gets_no_fringes(photo):
    tinted = photo[..., None] * [1.0, 0.8, 0.6]
    f = nlrd.degrade(tinted, KERNEL, boundary="open", channel_axis=-1)
    joint = nlrd.restore(f, KERNEL, channel_axis=-1)
    apart = np.stack([nlrd.restore(f[..., i], KERNEL) for i in range(3)], -1)
    fringe, fringe_apart = (np.std(x[..., 2] - 0.6 * x[..., 0]) for x in (joint, apart))
    assert fringe < fringe_apart / 3 and nlrd.psnr(joint, tinted) > nlrd.psnr(apart, tinted)
    assert_allclose(
        nlrd.restore(np.moveaxis(f, -1, 0), KERNEL, channel_axis=0), np.moveaxis(joint, -1, 0), atol=1e-3
    )


def test_gray_stored_as_colour_stays_gray(blurred):
    restored = nlrd.restore(np.dstack([blurred] * 3), KERNEL, channel_axis=-1)
    assert_allclose(restored, np.dstack([nlrd.restore(blurred, KERNEL)] * 3), atol=0.05)


def test_bands_may_have_their_own_gaps_and_scales(photo, blurred):
    other = 1000 * nlrd.degrade(photo, KERNEL, seed=1, boundary="open")
    other[:, :60] = np.nan
    restored = nlrd.restore(
        np.stack([blurred, other, np.nan * other, 0 * blurred + 5]), KERNEL, channel_axis=0
    )
    assert np.isfinite(restored).all()
    assert nlrd.psnr(restored[0], photo) > nlrd.psnr(nlrd.restore(blurred, KERNEL), photo) - 0.5
    assert_allclose(restored[3], 5, atol=0.01)


def test_mixed_sizes_share_compiled_shapes(compilations, rng):
    def restore(shape):
        nlrd.restore(rng.normal(size=shape), nlrd.kernels.disk(rng.uniform(1, 4)), model="tikhonov")

    for side in (100, 200, 300):
        restore((side, side))
    compilations.clear()
    for shape in rng.integers(24, 380, (12, 2)):
        restore(shape)
    # A kernel that is over 8 pixels wide cuts the largest grid into other patches.
    assert len(compilations) <= 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"image": np.ones((20, 20, 3))}, "channel_axis"),
        ({"image": np.ones((20, 20, 3)), "kernel": None}, "channel_axis"),
        ({"image": np.ones((9, 9, 9)), "kernel": np.ones((3, 3, 3)), "model": "nltv"}, "tuned"),
        ({"image": np.full((20, 20), np.nan)}, "no pixel"),
        ({"image": np.eye(5)}, "larger than the image"),
        ({"image": np.eye(20) * 1j}, "real numbers"),
        ({"kernel": [[1, -1]]}, "sums to zero"),
        ({"kernel": [[1, np.nan]]}, "NaN"),
        ({"model": "quick"}, "presets are"),
        ({"model": nlrd.NLRD(tau=20)}, "lower tau"),
        ({"noise": -1}, "noise"),
        ({"boundary": "mirror"}, "periodic"),
        ({"mask": np.ones(3)}, "mask"),
        ({"channel_axis": 4}, "channel_axis"),
        ({"data_range": 0}, "data_range"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(ValueError, match=words):
        nlrd.restore(**{"image": np.eye(20), "kernel": KERNEL} | options)


@pytest.mark.parametrize("channels", [None, 3])
def test_an_overexposed_photograph_is_improved(channels):
    clean = 1.6 * nlrd.samples.load("coins")[:112, :112]
    clean, axis = (clean, None) if channels is None else (clean[..., None] * [1, 0.9, 0.7], -1)
    f = np.minimum(nlrd.degrade(clean, KERNEL, noise=2, boundary="open", channel_axis=axis), 255)
    shown, truth = np.minimum(nlrd.restore(f, KERNEL, channel_axis=axis), 255), np.minimum(clean, 255)
    assert nlrd.psnr(shown, truth) > nlrd.psnr(f, truth) + 3


def test_a_light_that_clips_in_one_band_keeps_its_colour():
    sky = np.full((60, 60, 3), 40.0)
    sky[30, 30] = (4e3, 5e3, 2e4)
    f = np.minimum(nlrd.degrade(sky, KERNEL, noise=2, channel_axis=-1), 255)
    assert_allclose(nlrd.restore(f, KERNEL, channel_axis=-1)[30, 30], f[30, 30], rtol=0.05)


@pytest.mark.parametrize(
    ("kernel", "counts"),
    [
        (nlrd.kernels.disk(3), (7, 1)),
        (np.pad(nlrd.kernels.gaussian(1), 9), (7, 1)),
        (nlrd.kernels.motion(15, 0), (14, 2)),
    ],
)
def test_a_narrow_blur_takes_half_the_iterations_at_borders_and_loses_little(kernel, counts, monkeypatch):
    clean, used = nlrd.samples.load("camera")[100:228, 180:308], []
    f = nlrd.degrade(clean, kernel, noise=2, boundary="open")
    monkeypatch.setattr(
        solving, "run", lambda model, *x, **more: used.append(model) or run(model, *x, **more)
    )
    usual = nlrd.restore(f, kernel)
    monkeypatch.setattr(record, "_NARROW", 1)
    assert nlrd.psnr(usual, clean) > nlrd.psnr(nlrd.restore(f, kernel), clean) - 0.1
    assert [(model.fills, model.refills) for model in used] == [counts, (14, 2)]
