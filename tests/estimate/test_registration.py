import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft, ndimage

import nlrd_jax as nlrd
from nlrd_jax._estimate.registration import Transform, register, resampled


def texture(shape, rng):
    return 400 * ndimage.gaussian_filter(rng.normal(size=shape), 1.5, mode="wrap")


@pytest.mark.parametrize("shape", [(900,), (70, 90), (24, 40, 40)])
@pytest.mark.parametrize("seed", range(3))
def test_a_shift_is_found_whatever_the_brightness_and_the_gaps(shape, seed):
    rng = np.random.default_rng(seed)
    fixed, shift = texture(shape, rng), rng.uniform(-4, 4, len(shape))
    moving = 30 * fft.ifftn(ndimage.fourier_shift(fft.fftn(fixed), shift)).real + 1000
    fixed += rng.normal(0, 3, shape)
    fixed[(slice(5, 9),) * len(shape)] = np.nan
    found = register(fixed, moving)
    assert found.is_same_scene and found.transform.is_shift
    assert_allclose(found.transform.offset, shift, atol=0.1)


@pytest.mark.parametrize("degrees", [-3, 0.6])
def test_a_rotation_is_found(degrees, rng):
    scene = nlrd.samples.load("camera")[60:260, 150:350]
    turned = ndimage.rotate(scene, degrees, reshape=False)[20:-20, 20:-20] + rng.normal(0, 3, (160, 160))
    transform = register(turned, scene[20:-20, 20:-20]).transform
    assert np.degrees(np.arcsin(transform.matrix[0, 1])) == pytest.approx(degrees, abs=0.03)
    assert np.abs(transform.moves(np.full((2, 1), 79.5))).max() < 0.05


@pytest.mark.parametrize("noise", [0, 5, 60])
@pytest.mark.parametrize("name", ["camera", "gravel"])
def test_aligned_images_are_left_exactly_as_they_are(name, noise, rng):
    scene = nlrd.samples.load(name)[100:228, 180:308]
    found = register(*(scene + rng.normal(0, noise, scene.shape) for _ in range(2)))
    assert found.transform.is_identity and found.is_same_scene


@pytest.mark.parametrize("seed", range(6))
def test_unrelated_scenes_are_told_apart(seed):
    rng = np.random.default_rng(seed)
    assert not register(texture((80, 80), rng), texture((80, 80), rng)).is_same_scene


def test_resampling_agrees_with_scipy_and_keeps_gaps(rng):
    image = texture((40, 40), rng)
    expected = ndimage.shift(image, (-1.5, 0.4), order=5, mode="mirror")[10:30, :20]
    transform, window = Transform(np.eye(2), np.array([1.5, -0.4])), np.s_[10:30, 0:20]
    assert_allclose(resampled(image, transform, window)[:, 1:], expected[:, 1:], atol=1e-6)
    image[20, 10] = np.nan
    assert np.isnan(resampled(image, transform, window)[[8, 9, 0], [10, 10, 0]]).all()
