import dataclasses
import io

import jax
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax._apply.halving import doubled, halved
from nlrd_jax._estimate.colour import is_subsampled
from nlrd_jax.core._problems import Measurement
from nlrd_jax.physics._convolution import Convolution

KERNEL = nlrd.kernels.shake(11, seed=1)
CLEAN = nlrd.samples.load("astronaut", colour=True)[:256, 100:356]


def binned(x):
    return x.reshape(len(x) // 2, 2, -1, 2).mean((1, 3))


def shot(subsampling=None):
    pixels = nlrd.degrade(CLEAN, KERNEL, noise=2, boundary="open", channel_axis=-1).round().clip(0, 255)
    if subsampling is None:
        return pixels
    Image.fromarray(pixels.astype(np.uint8)).save(
        file := io.BytesIO(), "jpeg", quality=96, subsampling=subsampling
    )
    return np.asarray(Image.open(file), float)


def test_the_halved_measurement_holds_its_own_blur_and_noise(rng):
    u = ndimage.gaussian_filter(rng.normal(0, 200, (128, 128)), 2, mode="wrap").astype(np.float32)
    f = rng.normal(ndimage.convolve(u, KERNEL, mode="wrap"), 4).astype(np.float32)
    half = halved(Measurement(f, Convolution(KERNEL.astype(np.float32)), noise=np.float32(4), guide=u))
    residual = half.f - ndimage.convolve(binned(u), half.operator.blurs[0], mode="wrap")
    np.testing.assert_allclose([half.noise, residual.std()], 2, rtol=0.03)


def test_doubling_keeps_the_means_and_follows_the_guide(rng):
    guide = 200 * (ndimage.gaussian_filter(rng.normal(size=(64, 64)), 3, mode="wrap") > 0).astype(np.float32)
    u = 50 - 0.3 * guide
    alone, led = (doubled(binned(u), x) for x in (0 * guide, guide))
    np.testing.assert_allclose(binned(led), binned(u), atol=1e-3)
    assert np.std(led - u) < 0.1 * np.std(alone - u) < 0.1 * np.std(np.kron(binned(u), np.ones((2, 2))) - u)


@pytest.mark.parametrize(
    ("subsampling", "count", "expected"), [(2, 8, True), (2, 2, False), (0, 8, False), (None, 8, False)]
)
def test_only_a_large_picture_with_subsampled_chroma_is_halved(subsampling, count, expected):
    assert is_subsampled([np.moveaxis(shot(subsampling), -1, 0)] * count) == expected


@pytest.mark.slow
def test_half_size_chroma_loses_little_and_can_be_traced_and_saved(tmp_path):
    capture = nlrd.estimate_capture(f := shot(2), KERNEL, channel_axis=-1, find_defects=False)
    characters = tuple(x._replace(subsampled=True) for x in capture.characters)
    nlrd.save(dataclasses.replace(capture, characters=characters), tmp_path / "half.npz")
    saved = nlrd.load(tmp_path / "half.npz")
    whole, half = (nlrd.restore(f, x) for x in (capture, saved))
    assert 0 < abs(nlrd.psnr(whole, CLEAN) - nlrd.psnr(half, CLEAN)) < 0.1
    assert nlrd.psnr(jax.jit(nlrd.apply)(nlrd.load("balanced"), f, saved), half) > 70
