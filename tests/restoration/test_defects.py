import numpy as np
import pytest
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax import kernels
from nlrd_jax._screening.defects import find_defects
from training.pictures import page

BLURS = [kernels.disk(2), kernels.gaussian(0.9), kernels.shake(13, seed=1), kernels.motion(9, 0)]
CLEAN = nlrd.samples.load("camera")[60:220, 180:340]


def found(image, kernel):
    return np.any(find_defects(np.asarray(image, float), kernel), 0)


@pytest.mark.parametrize("kernel", BLURS)
def test_hot_and_dead_pixels_are_found_and_nothing_else(kernel, rng):
    f = nlrd.degrade(CLEAN, kernel, noise=2, boundary="open")
    assert not found(f, kernel).any()
    bad = np.zeros(f.shape, bool)
    bad[::13, ::11] = True
    spoiled = np.where(bad, rng.choice([-400, 700, 65535], f.shape), f)
    assert np.array_equal(found(spoiled, kernel), bad)
    assert np.array_equal(found(1e-9 * spoiled - 3, kernel), bad)


@pytest.mark.parametrize("direction", [(0, 1), (1, 1), (1, -0.5)])
def test_a_cosmic_ray_is_found(direction):
    f, track = nlrd.degrade(CLEAN, BLURS[0], noise=2), np.zeros(CLEAN.shape, bool)
    track[tuple((50 + np.outer(direction, range(9))).astype(int))] = True
    assert np.array_equal(found(f + 900 * track, BLURS[0]), track)


@pytest.mark.parametrize("kernel", [*BLURS, kernels.gaussian(0.5), np.ones((1, 1))])
@pytest.mark.parametrize("limit", [4095, np.inf])
def test_a_star_is_never_a_defect(kernel, limit, rng):
    sky = np.full((160, 160), 50.0)
    sky[tuple(rng.integers(160, size=(2, 60)))] += np.geomspace(30, 3e5, 60)
    assert not found(np.minimum(nlrd.degrade(sky, kernel, noise=nlrd.Noise(3, 1)), limit), kernel).any()


@pytest.mark.parametrize("actual", [None, kernels.gaussian(0.7), BLURS[0]])
@pytest.mark.parametrize("seed", range(4))
def test_ink_is_never_a_defect_even_if_the_kernel_is_too_wide(actual, seed):
    f = nlrd.degrade(page(np.random.default_rng(seed)).mean(-1), actual, noise=1.5).round().clip(0, 255)
    assert not found(f, BLURS[0]).any()


@pytest.mark.parametrize("value", [0, 255, -9999, -3.4e38, 9.97e36])
def test_margins_and_fill_values_are_found(value):
    f = nlrd.degrade(0.8 * CLEAN + 30, BLURS[0], noise=2)
    outside = ndimage.rotate(np.ones(f.shape), 12, reshape=False, order=0) == 0
    assert np.array_equal(found(np.where(outside, value, f), BLURS[0]), outside)


def test_a_black_ground_and_a_white_sky_are_not_margins():
    f = nlrd.degrade(3 * CLEAN - 200, BLURS[0], noise=2).clip(0, 255)
    assert not found(f, BLURS[0]).any()


def test_defects_are_unobserved_unless_the_search_is_off():
    f = nlrd.degrade(CLEAN, BLURS[0], noise=2, boundary="open")[:112, :112] + 20
    good = np.ones(f.shape, bool)
    f[40, 50], f[70:74, 20:24], f[:, :9] = 5000, -3.4e38, 0
    good[40, 50] = good[70:74, 20:24] = good[:, :9] = False
    searched, told = (nlrd.restore(f, BLURS[0], mask=mask) for mask in (None, good))
    np.testing.assert_allclose(searched[:, 9:], told[:, 9:], atol=1e-3)
    assert np.all(searched[:, :9] == 0)
    assert (
        np.abs(nlrd.restore(np.maximum(f, 0), BLURS[0], find_defects=False) - told)[35:45, 45:55].max() > 300
    )
