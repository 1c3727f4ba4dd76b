"""Nonlinear operators, and complex images."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, optimize

import nlrd_jax as nlrd
from nlrd_jax import physics
from tests.core.test_maps import KERNEL, SCHEMES

CLEAN = nlrd.samples.load("camera")[80:208:2, 170:298:2]
ROWS, COLUMNS = np.indices(CLEAN.shape) / 64
WITH_PHASE = CLEAN * np.exp(2j * (np.sin(2 * np.pi * ROWS) + np.cos(2 * np.pi * COLUMNS)))


def film(u, top=200.0):
    return top * (1 - jnp.exp(-nlrd.operators.convolve(u, jnp.asarray(KERNEL)) / 120))


@pytest.mark.quick(1)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_nonlinear_solve_minimises_its_energy(scheme, rng):
    def residuals(x):
        u = x.reshape(8, 8)
        misfit = 200 * (1 - np.exp(-ndimage.convolve(u, KERNEL, mode="wrap") / 120)) - f
        return np.ravel([2**0.5 * misfit, u - np.roll(u, 1, 0), u - np.roll(u, 1, 1)])

    operator = physics.Nonlinear(film, (8, 8))
    f, model = (
        nlrd.degrade(CLEAN[20:28, 20:28], operator),
        nlrd.models.Tikhonov(lam=2, tau=0.1, scheme=scheme),
    )
    expected = optimize.least_squares(residuals, f.ravel()).x
    assert_allclose(nlrd.solve(model, f, operator, steps=300).u.ravel(), expected, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tv", "fast"])
def test_it_beats_undoing_the_curve_alone(name):
    operator = physics.Nonlinear(film, CLEAN.shape)
    f = nlrd.degrade(CLEAN, operator, noise=2)
    u = nlrd.solve(nlrd.load(name), f, operator, noise=2).u
    assert nlrd.psnr(u, CLEAN) > nlrd.psnr(-120 * np.log(1 - f / 200), CLEAN) + 1


@pytest.mark.slow
def test_gradients_reach_what_a_nonlinear_function_closes_over(float64):
    f = np.asarray(film(jnp.asarray(CLEAN[20:28, 20:28])))

    @jax.jit
    def spread(top):
        operator = physics.Nonlinear(lambda u: film(u, top), f.shape)
        return nlrd.solve(nlrd.models.Tikhonov(scheme="implicit"), f, operator, steps=2, u0=f).u.std()

    assert jax.grad(spread)(200.0) == pytest.approx(float(spread(200.1) - spread(199.9)) / 0.2, rel=1e-3)


def scanner(rng):
    frequencies = np.abs(np.fft.fftfreq(64))
    lines = (rng.uniform(size=64) < 0.3) | (frequencies < 0.08)
    sampled = np.outer(lines, np.ones(64, bool))
    return sampled, physics.Linear(
        lambda u: sampled * jnp.fft.fft2(u, norm="ortho"), (64, 64), dtype=np.complex64
    )


@pytest.mark.quick(1)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_complex_solve_tends_to_the_closed_form(scheme, rng):
    sampled, operator = scanner(rng)
    f, curvature = nlrd.degrade(WITH_PHASE, operator), 4 * np.sin(np.pi * np.fft.fftfreq(64)) ** 2
    expected = np.fft.ifft2(
        2 * sampled * f / (2 * sampled + np.add.outer(curvature, curvature)), norm="ortho"
    )
    u = nlrd.solve(nlrd.models.Tikhonov(lam=2, tau=0.15, scheme=scheme), f, operator, steps=150).u
    assert_allclose(u, expected, atol=0.1)


@pytest.mark.quick(1)
@pytest.mark.parametrize("name", ["tv", "nlrd", "tuned"])
def test_undersampled_mri_beats_zero_filling_at_any_phase(name, rng):
    sampled, operator = scanner(rng)
    f, model = nlrd.degrade(WITH_PHASE, operator, noise=2), nlrd.load(name)
    model = model.replace(scheme="stabilised", tau=5.0) if name == "nlrd" else model
    u, turned = (nlrd.solve(model, x, operator, noise=2, mask=sampled).u for x in (f, f * np.exp(1j)))
    error, of_zeros = (np.linalg.norm(x - WITH_PHASE) for x in (u, np.fft.ifft2(sampled * f, norm="ortho")))
    assert 20 * np.log10(of_zeros / error) > (0.5 if name == "nlrd" else 1)
    assert np.linalg.norm(turned - u * np.exp(1j)) < 0.05 * error


def test_a_real_image_may_have_complex_data():
    operator = physics.Linear(lambda u: jnp.fft.fft2(u, norm="ortho"), CLEAN.shape)
    u = nlrd.solve(nlrd.models.Tikhonov(lam=1e5), nlrd.degrade(CLEAN, operator, noise=0), operator).u
    assert u.dtype == np.float32 and np.abs(u - CLEAN).max() < 0.05


def test_what_cannot_take_them_says_what_can(rng):
    operator = scanner(rng)[1]
    with pytest.raises(ValueError, match="only real images; use NLRD"):
        nlrd.solve(nlrd.load("fast"), WITH_PHASE, operator)
    for own in (operator, physics.Nonlinear(film, CLEAN.shape)):
        with pytest.raises(ValueError, match="use solve"):
            nlrd.restore(CLEAN, own)
