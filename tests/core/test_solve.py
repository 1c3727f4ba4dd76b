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


@pytest.mark.parametrize("options", [{"steps": 6}, {"steps": 40, "tol": 0.02}, {"steps": 4, "mask": F > 40}])
def test_gradients_match_finite_differences(options, float64):
    function = jax.jit(lambda *args: loss(*args, **options))
    arguments = jax.tree.map(jnp.asarray, (nlrd.NLRD(tau=0.2), F, KERNEL))
    check_grads(function, arguments, order=1, eps=1e-7, rtol=1e-4)
    assert all(leaf != 0 for leaf in jax.tree.leaves(jax.jit(jax.grad(function))(*arguments)))


@pytest.mark.parametrize("name", ["paper", "balanced", "tuned"])
def test_gradients_are_finite_on_black_flat_and_negative_images(name):
    gradient = jax.jit(jax.grad(lambda *args: loss(*args, steps=5), (0, 1, 2)))
    for f in (0 * F, 0 * F + 80, -F, F * (F > 100)):
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient(nlrd.load(name), f, KERNEL)))


def test_checkpointing_keeps_gradients(float64):
    with_it, without = (jax.grad(loss)(nlrd.NLRD(tau=0.2), steps=53, checkpoint=on) for on in (True, False))
    assert_allclose(jax.tree.leaves(with_it), jax.tree.leaves(without), rtol=1e-8)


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
