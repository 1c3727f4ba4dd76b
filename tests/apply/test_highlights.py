"""Sources that far exceed full scale."""

import numpy as np
import pytest
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax import kernels
from nlrd_jax._apply import highlights, observation
from nlrd_jax._numerics import stencils

SHAKE = kernels.shake(15, seed=4)
SOFTENED = ndimage.gaussian_filter(np.pad(SHAKE, 2), 0.7)
SCENE = nlrd.samples.load("camera")[60:316, 130:386]


def street(rng):
    light = 0.4 * SCENE
    light[40::60, 40::60] = light[41::60, 40::60] = 9000
    return light.clip(0, 255), rng.normal(ndimage.convolve(light, SHAKE), 1.5).round().clip(0, 255)


@pytest.fixture
def untreated(monkeypatch):
    """`restore`, with clipped pixels as lower bounds and nothing more."""

    def restore(*arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(observation, "find_highlights", lambda *_: None)
            return nlrd.restore(*arguments, **options)

    return restore


@pytest.mark.parametrize("kernel", [SHAKE, SOFTENED], ids=["exact", "too wide"])
def test_street_lights_shrink_and_do_not_ring(kernel, untreated, rng):
    clean, f = street(rng)
    u, plain = (restore(f, kernel, trust_kernel=True) for restore in (nlrd.restore, untreated))
    assert nlrd.psnr(u.clip(0, 255), clean) > max(nlrd.psnr(x.clip(0, 255), clean) for x in (f, plain)) + 2


def test_mere_overexposure_is_deconvolved(untreated, rng):
    f = rng.normal(ndimage.convolve(1.3 * SCENE, SHAKE), 4).round().clip(0, 255)
    np.testing.assert_array_equal(nlrd.restore(f, SHAKE), untreated(f, SHAKE))


def test_a_glint_does_not_hide_the_bright_things_around_it():
    gray = np.zeros((1, 288, 288), np.float32)
    gray[:, 20:60, 20:60], gray[:, 30:33, 57:60] = 210, 255
    scale = highlights.Scale(*np.float32([[0], [255]]), np.float32(0.01))
    hidden = highlights.find_highlights(gray, gray[0] >= 0, gray[0] == 255, SHAKE, scale).hidden
    assert hidden[30:33, 57:60].all() and hidden.sum() < 200


@pytest.mark.parametrize("radius", [1, 3, 11])
def test_the_dilation_is_scipys(radius, rng):
    flags = rng.uniform(size=(40, 50)) < 0.003
    expected = ndimage.maximum_filter(flags, 2 * radius + 1, mode="wrap")
    np.testing.assert_array_equal(stencils.dilated(flags, radius), expected)
