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


def test_each_preset_beats_the_last(photo):
    kernel = nlrd.kernels.motion(20, 60)
    f = nlrd.degrade(photo, kernel)
    scores = [
        max(nlrd.psnr(wiener(f, kernel, balance, clip=False), photo) for balance in (0.003, 0.01, 0.03))
    ]
    for name in ("tuned", "balanced", "best"):
        scores.append(nlrd.psnr(nlrd.restore(f, kernel, model=name, boundary="periodic"), photo))
    assert np.all(np.diff(scores) > 0)


@pytest.mark.parametrize("name", ["tuned", "balanced", "best"])
@pytest.mark.parametrize(
    ("kernel", "noise"), [(nlrd.kernels.gaussian(1.6), 0.3), (nlrd.kernels.shake(15), 50), (None, 25)]
)
def test_one_model_serves_every_blur_and_noise(name, kernel, noise, photo):
    f = nlrd.degrade(photo, kernel, noise=noise, boundary="open")
    assert nlrd.psnr(nlrd.restore(f, kernel, model=name), photo) > nlrd.psnr(f, photo) + 4


def test_best_is_small():
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(nlrd.load("best"))) < 50_000


def test_tuned_restores_a_volume(rng):
    clean = 60 + 130 * (ndimage.gaussian_filter(rng.normal(size=(20, 30, 31)), 2.5) > 0)
    kernel = nlrd.kernels.gaussian(1.0, ndim=3)
    f = nlrd.degrade(clean, kernel, boundary="open")
    assert nlrd.psnr(nlrd.restore(f, kernel, model="tuned"), clean) > nlrd.psnr(f, clean) + 3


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


def test_the_bank_differentiates_through_its_mask(rng, float64):
    f, model = rng.uniform(0, 255, (9, 12)), nlrd.load("balanced")
    function = jax.jit(lambda x, kernel: jnp.var(nlrd.solve(model, x, kernel, mask=f > 40, steps=2).u))
    check_grads(function, (f, np.array([[0.2, 0.5], [0.1, 0.2]])), order=1, eps=1e-7, rtol=1e-3)
