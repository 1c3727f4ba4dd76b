import numpy as np
import pytest
from scipy import ndimage

import nlrd_jax as nlrd

KERNEL = nlrd.kernels.disk(3)


@pytest.fixture(scope="module")
def blurred(photo):
    return nlrd.degrade(photo, KERNEL, noise=2, boundary="open")


def test_the_residual_is_what_scipy_finds(blurred):
    found = nlrd.inspect(blurred, KERNEL, noise=2)
    np.testing.assert_array_equal(found.image, nlrd.restore(blurred, KERNEL, noise=2))
    expected = (blurred - ndimage.convolve(found.image, KERNEL)) / 2
    np.testing.assert_allclose(found.residual[4:-4, 4:-4], expected[4:-4, 4:-4], atol=1e-3)
    assert 0.7 < found.residual.std() < 1.1 and "as well as the noise allows" in str(found)


def test_gaps_and_defects_have_no_weight_and_no_residual(blurred):
    image = blurred.copy()
    image[20, 30], image[70, 80] = np.nan, 900
    _, _, weights, residual = nlrd.inspect(image, KERNEL)
    assert weights[20, 30] == weights[70, 80] == 0 and weights.mean() > 0.99
    assert np.isnan(residual[[20, 70], [30, 80]]).all() and np.isfinite(residual).mean() > 0.99


def test_a_wrong_kernel_is_called_a_poor_fit(photo):
    sharp = nlrd.degrade(photo, None, noise=1)
    found = nlrd.inspect(sharp, KERNEL, noise=1, model="tikhonov", trust_kernel=True, find_defects=False)
    assert "poor fit" in str(found)


@pytest.mark.slow
def test_stars_fit_although_they_aim_at_a_width(rng):
    psf, sky = nlrd.kernels.gaussian(1.6), np.full((112, 112), 300.0)
    sky[*rng.integers(8, 104, (2, 25))] += np.geomspace(2e3, 5e4, 25)
    found = nlrd.inspect(nlrd.degrade(sky, psf, noise=nlrd.Noise(3, 1)), psf, model="sky")
    assert 0.8 < np.nanstd(found.residual) < 1.3


@pytest.mark.slow
def test_tiles_and_colour_give_maps_like_the_image(blurred):
    image = np.dstack([blurred, blurred[::-1], blurred.T])
    whole, tiled = (nlrd.inspect(image, KERNEL, channel_axis=-1, model="tv", tile=n) for n in (None, 64))
    assert whole.weights.shape == whole.residual.shape == image.shape
    np.testing.assert_allclose(tiled.residual, whole.residual, atol=0.2)
