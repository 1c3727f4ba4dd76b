"""Noise that varies, and what gradients reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import nlrd_jax as nlrd
from tests.physics.test_every_operator import dense

KERNEL = np.array([[0.1, 0.3], [0.2, 0.05], [0.25, 0.1]])
CLEAN = 5 + 240 * np.tri(10, 12)
CAMERA = nlrd.Noise(2, 1.5)
F = nlrd.degrade(CLEAN, KERNEL, noise=CAMERA)


@pytest.mark.quick(1)
@pytest.mark.parametrize(
    ("scheme", "tau"), [("stabilised", 1e3), ("semi-implicit", 0.2), ("implicit", 1e3), ("explicit", 0.1)]
)
def test_every_scheme_rests_at_weighted_least_squares(scheme, tau, float64):
    model = nlrd.models.Tikhonov(lam=2, tau=tau, scheme=scheme)
    weights = np.asarray(nlrd.init(model, F, KERNEL, noise=CAMERA)[0].weights)
    assert weights[1, 7] > 3 * weights[7, 2]
    blur = dense(lambda x: ndimage.convolve(x, KERNEL, mode="wrap"), F.shape)
    slopes = [dense(lambda x, axis=axis: np.roll(x, 1, axis) - x, F.shape) for axis in (0, 1)]
    pull = 2 * blur.T * weights.ravel()
    exact = np.linalg.solve(pull @ blur + sum(d.T @ d for d in slopes), pull @ F.ravel())
    np.testing.assert_allclose(nlrd.steady_state(model, F, KERNEL, noise=CAMERA).u.ravel(), exact, atol=1e-3)


@pytest.mark.quick(1)
@pytest.mark.parametrize("model", ["tuned", "nlrd"])
def test_knowing_the_gain_beats_one_level(model):
    clean, kernel = 255 * (nlrd.samples.load("camera")[90:202, 180:292] / 255) ** 2.2, nlrd.kernels.disk(2)
    f, model = nlrd.degrade(clean, kernel, noise=nlrd.Noise(1, 1)), nlrd.load(model)
    level = nlrd.init(model, f, kernel, noise=nlrd.Noise(1, 1))[0].noise
    told, flat = (
        nlrd.psnr(nlrd.solve(model, f, kernel, noise=x).u, clean) for x in (nlrd.Noise(1, 1), level)
    )
    assert told > flat + 0.1


@pytest.mark.slow
def test_the_gradient_by_the_noise_matches_finite_differences(float64):
    @jax.jit
    @jax.value_and_grad
    def loss(noise):
        return jnp.mean(
            (nlrd.solve(nlrd.NLRD(reference_noise=3.0), F, KERNEL, steps=3, noise=noise).u - CLEAN) ** 2
        )

    gradient = loss(CAMERA)[1]
    for name, step in (("read", (1e-6, 0, 0)), ("gain", (0, 1e-6, 0)), ("offset", (0, 0, 1e-6))):
        above, below = (loss(nlrd.Noise(*np.add((2, 1.5, 0), np.multiply(x, step))))[0] for x in (1, -1))
        assert getattr(gradient, name) == pytest.approx(float(above - below) / 2e-6, rel=1e-4)


@pytest.mark.slow
def test_gradients_reach_complex_arrays_and_closures(float64):
    model, kernel = nlrd.models.Tikhonov(), jnp.zeros(F.shape).at[0, :3].set(jnp.array([0.6, 0.3, 0.1]))

    def by_spectrum(kernel):
        otf = jnp.fft.rfft2(kernel)
        return nlrd.physics.Linear(lambda u: jnp.fft.irfft2(jnp.fft.rfft2(u) * otf), F.shape)

    def spread(operator):
        return nlrd.solve(model.replace(scheme="explicit", tau=0.05), F, operator, steps=2).u.std()

    assert [leaf.dtype for leaf in jax.tree.leaves(by_spectrum(kernel))] == [jnp.complex128]
    through = jax.grad(lambda k: spread(by_spectrum(k)))(kernel)
    above, below = (spread(by_spectrum(kernel.at[0, 1].add(x))) for x in (1e-6, -1e-6))
    assert through[0, 1] == pytest.approx(float(above - below) / 2e-6, rel=1e-4)

    def recorded(weights):
        return nlrd.solve(
            model, F, None, steps=1, record=lambda state: (weights * state.u).sum()
        ).record.sum()

    np.testing.assert_allclose(jax.grad(recorded)(kernel), nlrd.solve(model, F, None, steps=1).u, rtol=1e-6)
