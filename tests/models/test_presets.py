from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy import ndimage
from skimage.restoration import wiener

import nlrd_jax as nlrd
from nlrd_jax.models import FilterBank


@pytest.mark.slow
def test_each_preset_beats_the_last(photo):
    kernel = nlrd.kernels.motion(20, 60)
    f = nlrd.degrade(photo, kernel)
    scores = [
        max(nlrd.psnr(wiener(f, kernel, balance, clip=False), photo) for balance in (0.003, 0.01, 0.03))
    ]
    for name in ("tuned", "fast", "balanced", "best"):
        scores.append(nlrd.psnr(nlrd.restore(f, kernel, model=name, boundary="periodic"), photo))
    assert np.all(np.diff(scores) > 0)


@pytest.mark.parametrize("name", ["tuned", "fast", "balanced", "best"])
@pytest.mark.parametrize(
    ("kernel", "noise"), [(nlrd.kernels.gaussian(1.6), 0.3), (nlrd.kernels.shake(15), 50), (None, 25)]
)
def test_one_model_serves_every_blur_and_noise(name, kernel, noise, photo):
    """It must beat both the best Gaussian smoothing and the best Wiener filter, each tuned on the truth."""
    f = nlrd.degrade(photo, kernel, noise=noise)
    rivals = [ndimage.gaussian_filter(f, sigma, mode="wrap") for sigma in np.arange(0, 4, 0.25)]
    rivals += [
        wiener(f, np.ones((1, 1)) if kernel is None else kernel, x, clip=False)
        for x in np.geomspace(1e-5, 30, 25)
    ]
    result = nlrd.restore(f, kernel, model=name, boundary="periodic")
    assert nlrd.psnr(result, photo) > max(nlrd.psnr(x, photo) for x in rivals) + 0.3


def test_the_shipped_weights_are_small():
    assert sum(path.stat().st_size for path in Path(nlrd.__file__).parent.rglob("*.npz")) < 3e6


def test_the_default_restores_a_dense_volume(rng):
    clean = 60 + 130 * (ndimage.gaussian_filter(rng.normal(size=(20, 30, 31)), 2.5) > 0)
    kernel = nlrd.kernels.gaussian(1.0, ndim=3)
    f = nlrd.degrade(clean, kernel, boundary="open")
    assert nlrd.psnr(nlrd.restore(f, kernel), clean) > nlrd.psnr(f, clean) + 3


def test_a_linear_bank_gives_the_closed_form(rng, float64):
    model = FilterBank.untrained(steps=1, channels=0)
    model = model.replace(
        k=0 * model.k + 1e-30,
        tau=np.array([1e12]),
        damping=np.ones(1),
        momentum=np.zeros(1),
        response=0 * model.response,
    )
    f = rng.uniform(0, 255, (9, 12))
    penalty = np.tensordot(
        model.gain[0], np.abs(np.fft.fft2(model.filters[0].reshape(8, 3, 3), f.shape)) ** 2, 1
    )
    assert_allclose(
        nlrd.solve(model, f, None).u, np.fft.ifft2(np.fft.fft2(f) / (1 + penalty)).real, atol=1e-3
    )


@pytest.mark.slow
def test_the_bank_differentiates_through_its_mask(rng, float64):
    f, model = rng.uniform(0, 255, (9, 12)), nlrd.load("balanced-1")
    function = jax.jit(lambda x, kernel: jnp.var(nlrd.solve(model, x, kernel, mask=f > 40, steps=2).u))
    check_grads(function, (f, np.array([[0.2, 0.5], [0.1, 0.2]])), order=1, eps=1e-7, rtol=1e-3)
