import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import nlrd_jax as nlrd
from tests import reference

KERNEL = np.array([[0.1, 0.3], [0.2, 0.05], [0.25, 0.1]])
seeds = st.integers(0, 2**16)


def noise_image(seed):
    return np.random.default_rng(seed).uniform(20, 235, (15, 18))


def whole_state(state):
    return state.u, state.v


@pytest.mark.parametrize(
    ("shape", "extent"), [((31,), (4,)), ((17, 20), (4, 3)), ((16, 15), (3, 3)), ((7, 8, 9), (2, 3, 3))]
)
def test_agrees_with_numpy(shape, extent, rng, float64):
    f, kernel = rng.uniform(5, 255, shape), rng.uniform(size=extent)
    kernel /= kernel.sum()
    changes = {
        "lam": 8.0,
        "alpha": 0.7,
        "beta": 1.2,
        "gamma": 0.8,
        "mu": 0.5,
        "lam1": 0.6,
        "k1": 0.5,
        "tau": 0.3,
    }
    solution = nlrd.solve(nlrd.NLRD(v_substeps=2, **changes), f, kernel, steps=12)
    assert solution.u.dtype == np.float64
    assert_allclose((solution.u, solution.v), reference.solve(f, kernel, 12, **changes), atol=1e-4)


def test_float32_agrees_with_numpy_on_a_photograph(photo):
    kernel = nlrd.kernels.motion(20, 60)
    f = nlrd.degrade(photo, kernel)
    solution = nlrd.solve(nlrd.NLRD(), f, kernel, steps=30)
    assert solution.u.dtype == np.float32
    assert_allclose((solution.u, solution.v), reference.solve(f, kernel, 30), atol=0.05)


@pytest.mark.slow
def test_float32_stays_float32_when_float64_is_allowed(float64):
    for model in (nlrd.NLRD(), nlrd.load("balanced"), nlrd.load("tuned")):
        f = noise_image(0).astype(np.float32)
        assert nlrd.solve(model, f, KERNEL, steps=2, mask=f > 30).u.dtype == np.float32


@given(seeds)
def test_the_mean_is_conserved(seed):
    f = noise_image(seed)
    solution = nlrd.solve(nlrd.NLRD(), f, KERNEL, steps=40)
    assert_allclose([solution.u.mean(), solution.v.mean()], f.mean(), rtol=1e-5)


@given(seeds, st.booleans())
def test_the_extremum_principle(seed, blurred):
    f, model = noise_image(seed), nlrd.NLRD(lam=0 if blurred else 15, tau=0.25, k1=0.01)
    fields = np.array(nlrd.solve(model, f, KERNEL if blurred else None, steps=40, record=whole_state).record)
    assert f.min() - 1e-3 <= fields.min() and fields.max() <= f.max() + 1e-3


@given(seeds)
def test_the_energy_decays_without_reaction(seed):
    fields = nlrd.solve(
        nlrd.NLRD(lam=0, tau=0.25), noise_image(seed), KERNEL, steps=40, record=whole_state
    ).record
    assert np.all(np.diff(np.var(np.array(fields, float), axis=(2, 3)), axis=1) < 0)


@pytest.mark.parametrize("level", [0.0, 100.0, -7.0])
def test_a_constant_is_a_fixed_point(level):
    solution = nlrd.solve(nlrd.NLRD(tau=0.25), np.full((15, 18), level), KERNEL, steps=40)
    assert_allclose((solution.u, solution.v), level, atol=1e-3)


def test_heat_equation_limit(float64):
    wave = np.cos(2 * np.pi * 2 * np.arange(32) / 32)
    solution = nlrd.solve(nlrd.NLRD(lam=0, gamma=0, k1=0, tau=0.01), 100 + wave, None, steps=200)
    assert_allclose(solution.u, 100 + np.exp(-2 * 4 * np.sin(np.pi / 16) ** 2) * wave, atol=2e-4)


@pytest.mark.slow
def test_the_defaults_stay_bounded(photo):
    kernel = nlrd.kernels.disk(3)
    solution = nlrd.solve(nlrd.NLRD(), nlrd.degrade(photo, kernel), kernel, steps=500)
    assert solution.status == nlrd.Status.OUT_OF_STEPS
    assert np.abs(solution.v).max() < 255 and np.abs(solution.u).max() < 400
    volume = np.random.default_rng(0).uniform(0, 255, (8, 8, 8))
    assert nlrd.solve(nlrd.NLRD(), volume, np.full((2, 2, 2), 1 / 8)).status == nlrd.Status.OUT_OF_STEPS


def test_a_scan_over_step_is_solve():
    model, f = nlrd.NLRD(), noise_image(1)
    problem, state = nlrd.init(model, f, KERNEL)
    state, _ = jax.lax.scan(lambda state, _: (nlrd.step(model, problem, state), None), state, length=9)
    assert_allclose(state.u, nlrd.solve(model, f, KERNEL, steps=9).u, atol=1e-2)


def test_step_follows_the_model_that_it_is_given():
    other, f = nlrd.NLRD(lam=2, alpha=0.5), noise_image(1)
    state = jax.jit(nlrd.step)(other, *nlrd.init(nlrd.NLRD(), f, KERNEL))
    assert_allclose(state.u, reference.solve(f, KERNEL, 1, lam=2, alpha=0.5)[0], atol=1e-2)
