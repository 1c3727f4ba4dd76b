import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax._numerics import blocks
from nlrd_jax.models import Light, Steered

KERNEL = np.array([[0.1, 0.3], [0.2, 0.05], [0.25, 0.1]])


def test_strided_filters_match_scipy_and_have_their_adjoint(rng, float64):
    x, filters, y = rng.normal(size=(12, 16)), rng.normal(size=(3, 36)), rng.normal(size=(3, 4, 64))
    responses = (blocks.windows(x) @ blocks.strided(filters)).reshape(3, 4, 2, 2, 3)
    expected = [ndimage.correlate(x, w.reshape(6, 6), mode="wrap", origin=-1)[::2, ::2] for w in filters]
    assert_allclose(responses.transpose(4, 0, 2, 1, 3).reshape(3, 6, 8), expected)
    assert_allclose(np.vdot(blocks.windows(x), y), np.vdot(x, blocks.fold(y, x.shape)))
    means = blocks.corner_means(x).reshape(3, 4, 2, 2).transpose(0, 2, 1, 3).reshape(6, 8)
    assert_allclose(means, x.reshape(6, 2, 8, 2).mean((1, 3)))


def test_convolution_matches_scipy_and_finite_differences(rng, float64):
    x, weights = rng.normal(size=(2, 4, 5, 3)), rng.normal(size=(3, 3, 3, 2))
    expected = [
        sum(ndimage.correlate(x[0, ..., i], weights[..., i, o], mode="wrap") for i in range(3))
        for o in range(2)
    ]
    assert_allclose(blocks.convolve(x[0], weights.reshape(27, 2)), np.dstack(expected))
    check_grads(jax.jit(jax.vmap(blocks.convolve, (0, None))), (x, weights.reshape(27, 2)), order=2)


@pytest.mark.parametrize("shape", [(12, 16), (9, 14)])
def test_with_a_constant_diffusivity_one_step_is_a_wiener_filter(shape, rng, float64):
    model = Steered.untrained(steps=1, width=2, channels=2)
    model = model.replace(
        beta=0 * model.beta,
        read=0 * model.read,
        response=0 * model.response,
        tau=np.array([1e12]),
        damping=np.array([c := 1 / (1 + np.exp(-1))]),
        momentum=np.zeros(1),
    )
    f = rng.uniform(0, 255, shape)
    # Eight orthonormal 3 × 3 cosines pass all but the mean.
    penalty = c * 0.25 * (9 - np.abs(np.fft.fft2(np.ones((3, 3)) / 3, shape)) ** 2)
    assert_allclose(
        nlrd.solve(model, f, None).u, np.fft.ifft2(np.fft.fft2(f) / (1 + penalty)).real, atol=1e-3
    )


@pytest.mark.slow
def test_it_differentiates_through_borders_and_photon_noise(rng, float64):
    f, model = rng.uniform(20, 255, (9, 12)), nlrd.load("fast")
    options = {"boundary": "open", "noise": nlrd.Noise(2, 1)}
    function = jax.jit(lambda x, kernel: jnp.var(nlrd.solve(model, x, kernel, **options).u))
    check_grads(function, (f, KERNEL), order=1, eps=1e-7, rtol=1e-3)


def test_light_without_diffusion_is_the_image_space_algorithm(rng, float64):
    f = rng.uniform(20, 255, (9, 12))
    u = f + 3
    for _ in range(5):
        pulls = (
            ndimage.correlate(x, KERNEL, mode="wrap") for x in (f, ndimage.convolve(u, KERNEL, mode="wrap"))
        )
        u = u * np.divide(*pulls)
    assert_allclose(nlrd.solve(Light(gain=0, momentum=0), f, KERNEL, steps=5).u, u, rtol=1e-4)
