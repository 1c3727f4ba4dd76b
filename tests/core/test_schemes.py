import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import nlrd_jax as nlrd
from tests import reference

KERNEL = nlrd.kernels.disk(2)
F = nlrd.degrade(nlrd.samples.load("camera")[140:164, 240:264], KERNEL)


@pytest.mark.quick(2)
@pytest.mark.parametrize("scheme", ["explicit", "semi-implicit", "stabilised", "implicit", "fed"])
def test_first_order_convergence_to_one_solution(scheme, float64):
    exact, _ = reference.solve(F, KERNEL, 2000, tau=0.0005, lam=4)
    results = (nlrd.solve(nlrd.NLRD(scheme=scheme, lam=4, tau=1 / n), F, KERNEL, steps=n).u for n in (32, 64))
    coarse, fine = (np.linalg.norm(u - exact) for u in results)
    assert 0.85 < np.log2(coarse / fine) < 1.15


def test_the_explicit_scheme_diverges_at_its_limit():
    assert_allclose(nlrd.stability.explicit_limit(KERNEL, F.shape, lam=15), 2 / 15, rtol=1e-5)
    assert np.abs(nlrd.solve(nlrd.NLRD(scheme="explicit", tau=0.1), F, KERNEL, steps=200).u).max() < 400
    with pytest.warns(nlrd.StabilityWarning, match="0.1333"):
        assert (
            not np.abs(nlrd.solve(nlrd.NLRD(scheme="explicit", tau=0.15), F, KERNEL, steps=200).u).max() < 1e6
        )


@pytest.mark.filterwarnings("ignore::nlrd_jax.StabilityWarning")
@pytest.mark.parametrize("scheme", ["explicit", "semi-implicit", "fed"])
def test_the_limits_are_sharp(scheme):
    limit = getattr(nlrd.stability, scheme.replace("-", "_") + "_limit")(KERNEL, F.shape, lam=3)
    below, above = (
        nlrd.solve(nlrd.models.Tikhonov(scheme=scheme, lam=3, tau=x * limit), F, KERNEL, steps=400)
        for x in (0.97, 1.05)
    )
    assert np.abs(below.u).max() < 400 and below.status == nlrd.Status.OUT_OF_STEPS
    assert not np.abs(above.u).max() < 1e4 and above.status == nlrd.Status.UNSTABLE


@pytest.mark.parametrize("scheme", ["stabilised", "implicit"])
def test_huge_steps_are_stable(scheme):
    solution = nlrd.solve(nlrd.NLRD(scheme=scheme, tau=1000), F, KERNEL, steps=40)
    assert np.abs(solution.u).max() < 600 and np.abs(solution.v).max() < 400


@pytest.mark.parametrize("scheme", ["stabilised", "implicit"])
def test_huge_steps_are_stable_with_clipped_pixels(scheme):
    level = np.median(F)
    solution = nlrd.solve(
        nlrd.NLRD(scheme=scheme, tau=100), np.minimum(F, level), KERNEL, clipped=level <= F, steps=10
    )
    assert np.abs(solution.u).max() < 600


def test_the_implicit_step_solves_its_equation(float64):
    model = nlrd.NLRD(scheme="implicit", tau=3)
    problem, state = nlrd.init(model, F, KERNEL)
    c, u = np.array(model.diffusion(problem, state).c), np.array(jax.jit(nlrd.step)(model, problem, state).u)
    reaction = nlrd.degrade(nlrd.degrade(u, KERNEL, noise=0) - F, KERNEL[::-1, ::-1], noise=0)
    assert_allclose((u - F) / 3, reference.diffuse(c, u) - 15 * reaction, atol=1e-5)


@pytest.mark.parametrize("scheme", ["implicit", "fed"])
@pytest.mark.slow
def test_gradients(scheme, float64):
    function = jax.jit(lambda model, f, kernel: jnp.var(nlrd.solve(model, f, kernel, steps=2).u))
    check_grads(
        function, jax.tree.map(jnp.asarray, (nlrd.NLRD(scheme=scheme), F, KERNEL)), 1, eps=1e-5, rtol=1e-3
    )
