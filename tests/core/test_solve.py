import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import nlrd_jax as nlrd

KERNEL = np.array([[0.1, 0.3], [0.2, 0.05], [0.25, 0.1]])
F = np.random.default_rng(0).uniform(20, 235, (13, 16))


def loss(model, f=F, kernel=KERNEL, **options):
    return jnp.mean((nlrd.solve(model, f, kernel, **options).u - 100) ** 2)


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 6},
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in ({"steps": 40, "tol": 0.02}, {"steps": 4, "mask": F > 40})
        ),
    ],
)
def test_gradients_match_finite_differences(options, float64):
    function = jax.jit(lambda *args: loss(*args, **options))
    arguments = jax.tree.map(jnp.asarray, (nlrd.NLRD(tau=0.2), F, KERNEL))
    check_grads(function, arguments, order=1, eps=1e-7, rtol=1e-4)
    assert all(leaf != 0 for leaf in jax.tree.leaves(jax.jit(jax.grad(function))(*arguments)))


@pytest.mark.parametrize("name", ["paper", "balanced", "tuned"])
@pytest.mark.slow
def test_gradients_are_finite_on_black_flat_and_negative_images(name):
    gradient = jax.jit(jax.grad(lambda *args: loss(*args, steps=5), (0, 1, 2)))
    for f in (0 * F, 0 * F + 80, -F, F * (F > 100)):
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient(nlrd.load(name), f, KERNEL)))


@pytest.mark.slow
def test_checkpointing_keeps_gradients(float64):
    with_it, without = (jax.grad(loss)(nlrd.NLRD(tau=0.2), steps=53, checkpoint=on) for on in (True, False))
    assert_allclose(jax.tree.leaves(with_it), jax.tree.leaves(without), rtol=1e-8)


@pytest.mark.slow
def test_a_long_gradient_needs_little_memory():
    image = jax.ShapeDtypeStruct((512, 512), np.float32)
    compiled = (
        jax.jit(jax.grad(lambda model, f: loss(model, f, steps=500))).lower(nlrd.NLRD(), image).compile()
    )
    assert compiled.memory_analysis().temp_size_in_bytes < 400e6


def test_new_values_do_not_recompile(compilations):
    nlrd.solve(nlrd.NLRD(), F, KERNEL, steps=7, tol=0.1)
    compilations.clear()
    nlrd.solve(nlrd.NLRD(lam=3, alpha=0.2, tau=0.1, provenance="{}"), 2 * F, KERNEL[::-1], steps=7, tol=0.01)
    assert not compilations


def test_the_stopping_rule():
    changes = nlrd.solve(nlrd.NLRD(), F, KERNEL, steps=60, record="change").record
    expected = int(np.argmax(changes <= 0.005)) + 1
    for record in (None, "change"):
        solution = nlrd.solve(nlrd.NLRD(), F, KERNEL, steps=60, tol=0.005, record=record)
        assert (solution.steps, solution.status) == (expected, nlrd.Status.CONVERGED)
        assert_allclose(solution.u, nlrd.solve(nlrd.NLRD(), F, KERNEL, steps=expected).u, atol=1e-2)
    assert nlrd.solve(nlrd.NLRD(), F, KERNEL, steps=2, tol=0.005).status == nlrd.Status.OUT_OF_STEPS


def test_vmap_over_models_and_images():
    def one(lam, f):
        return nlrd.solve(nlrd.NLRD(lam=lam), f, KERNEL, steps=60, tol=0.005)

    lams, images = jnp.array([1.0, 20.0]), jnp.stack([F, F[::-1] / 2])
    batch = jax.vmap(one)(lams, images)
    assert batch.steps[0] != batch.steps[1]
    assert_allclose(batch.u, [one(*args).u for args in zip(lams, images, strict=True)], atol=1e-2)


def test_records():
    residual, change, u = nlrd.solve(
        nlrd.NLRD(), F, KERNEL, steps=53, record=("residual", "change", lambda s: s.u)
    ).record
    assert u.shape == (53, *F.shape)
    assert_allclose(residual[-1], np.linalg.norm(nlrd.degrade(u[-1], KERNEL, noise=0) - F), rtol=1e-3)
    assert_allclose(change[1], np.linalg.norm(u[1] - u[0]) / np.linalg.norm(u[1]), rtol=1e-3)


@pytest.mark.parametrize("model", [nlrd.NLRD(v_substeps=1), nlrd.NLRD(k1=0, lam=0)])
def test_a_step_beyond_the_limit_is_reported(model):
    with pytest.warns(nlrd.StabilityWarning, match=r"tau = 0\.5 .* limit of 0\.25"):
        assert nlrd.solve(model, F[:12], KERNEL, steps=6).status == nlrd.Status.UNSTABLE


def test_open_borders_are_a_margin_of_unobserved_pixels(float64):
    padded, model = np.pad(F, ((0, 19), (0, 16)), constant_values=np.nan), nlrd.NLRD(tau=0.2)
    expected = nlrd.solve(model, padded, KERNEL, steps=4, mask=np.isfinite(padded)).u[:13, :16]
    solve = jax.jit(jax.vmap(lambda f: nlrd.solve(model, f, KERNEL, steps=4, boundary="open", record=whole)))
    solution = solve(F[None])
    assert_allclose([solution.u[0], solution.record[0, -1]], [expected] * 2)
    function = jax.jit(lambda f, kernel: loss(model, f, kernel, steps=2, boundary="open"))
    check_grads(function, (F, KERNEL), order=1, modes=["rev"], eps=1e-7, rtol=1e-4)


def whole(state):
    return state.u


def test_a_model_sees_its_steps_and_its_own_row():
    class Annealed(nlrd.Model):
        rates: np.ndarray = nlrd.parameter(per_step=True)
        wiener_like: np.ndarray = nlrd.parameter()

        def diffusivity(self, problem, state):
            return jnp.zeros_like(state.u)

        def finish(self, problem, state):
            now = self.at(state.steps - 1)
            return state._replace(v=0 * state.v + now.rates / self.steps + now.wiener_like.sum())

    model = Annealed(rates=np.array([6.0, 12, 18]), wiener_like=np.ones(3), steps=3)
    assert_allclose(nlrd.solve(model, F, None, record=lambda s: s.v[0, 0]).record, [5, 7, 9])
    with pytest.warns(nlrd.StabilityWarning, match="beyond this model's schedule of 3"):
        assert nlrd.solve(model, F, None, steps=6).v[0, 0] == 6


def test_a_nan_under_jit_is_reported():
    assert (
        jax.jit(lambda f: nlrd.solve(nlrd.NLRD(), f, KERNEL, steps=2).status)(F * np.nan)
        == nlrd.Status.UNSTABLE
    )


def test_hidden_pixels_have_no_influence():
    first, second = (
        nlrd.solve(nlrd.NLRD(), np.where(F > 40, F, x), KERNEL, steps=4, mask=F > 40).u for x in (np.nan, 1e9)
    )
    assert np.isfinite(first).all() and np.array_equal(first, second)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: nlrd.NLRD(lam=-1), "lam is -1"),
        (lambda: nlrd.NLRD(alpha=np.nan), "alpha"),
        (lambda: nlrd.NLRD(tau=0), "positive"),
        (lambda: nlrd.NLRD(v_substeps=0), "v_substeps"),
        (lambda: nlrd.NLRD(scheme="leapfrog"), "choose from"),
        (lambda: nlrd.solve("paper", F, KERNEL), "load"),
        (lambda: nlrd.solve(nlrd.NLRD(), F, KERNEL[0]), "one axis for each"),
        (lambda: nlrd.solve(nlrd.NLRD(), F, 0 * KERNEL), "sums to zero"),
        (lambda: nlrd.solve(nlrd.NLRD(), F * np.nan, KERNEL), "mask="),
        (lambda: nlrd.solve(nlrd.NLRD(), F, KERNEL, steps=-1), "steps"),
        (lambda: nlrd.solve(nlrd.NLRD(), F, KERNEL, tol=-1), "tol"),
        (lambda: nlrd.solve(nlrd.NLRD(), F, KERNEL, record="energy"), "cannot record"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("peak", [0, 10, 255, 65535])
def test_the_defaults_are_stable_on_dark_and_bright_images(peak):
    assert nlrd.solve(nlrd.NLRD(), F * peak / 255, KERNEL, steps=6).status == nlrd.Status.OUT_OF_STEPS
