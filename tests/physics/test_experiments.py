"""Steady states, exported solvers, and a model inside another library's network."""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import nlrd_jax as nlrd

KERNEL = nlrd.kernels.gaussian(1.0, 5)


@pytest.fixture
def pair(photo):
    return nlrd.degrade(photo[40:56, 40:56], KERNEL), photo[40:56, 40:56]


@pytest.mark.parametrize(
    "model",
    [
        nlrd.models.PeronaMalik(lam=2, tau=5, k1=1e-4),
        pytest.param(nlrd.NLRD(lam=2, tau=2, k1=0.01, scheme="stabilised"), marks=pytest.mark.slow),
        pytest.param(nlrd.load("nltv").replace(search=5, patch=3), marks=pytest.mark.slow),
    ],
    ids=lambda model: type(model).__name__,
)
def test_implicit_gradients_are_those_of_a_long_solve(model, pair, float64):
    f, clean = pair

    def gradients(solver):
        return jax.grad(lambda *args: jnp.mean((solver(*args).u - clean) ** 2), (0, 1, 2))(model, f, KERNEL)

    settled = nlrd.steady_state(model, f, KERNEL, steps=20000)
    assert settled.status == nlrd.Status.CONVERGED
    implicit = gradients(lambda *args: nlrd.steady_state(*args, steps=20000))
    unrolled = gradients(lambda *args: nlrd.solve(*args, steps=2 * int(settled.steps)))
    assert abs(implicit[0].lam) > 0.01
    for a, b in zip(jax.tree.leaves(implicit), jax.tree.leaves(unrolled), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_the_memory_of_an_implicit_gradient_ignores_the_step_count(pair):
    def memory(steps):
        gradient = jax.jit(
            jax.grad(lambda model: nlrd.steady_state(model, pair[0], KERNEL, steps=steps).u.std())
        )
        return gradient.lower(nlrd.models.PeronaMalik()).compile().memory_analysis().temp_size_in_bytes

    assert memory(100) == memory(100_000)


def test_a_model_that_does_not_settle_says_so_and_has_no_gradient(pair):
    model = nlrd.models.Tikhonov(tau=1e-3)
    with pytest.warns(nlrd.StabilityWarning, match="did not converge"):
        assert nlrd.steady_state(model, pair[0], KERNEL, steps=3).status == nlrd.Status.OUT_OF_STEPS
    gradient = jax.jit(jax.grad(lambda model: nlrd.steady_state(model, pair[0], KERNEL, steps=3).u.std()))
    assert np.isnan(gradient(model).lam)
    with pytest.raises(ValueError, match="no steady state"):
        nlrd.steady_state(nlrd.load("balanced"), pair[0], KERNEL)


@pytest.mark.parametrize(
    ("name", "passed"), [("paper", True), pytest.param("balanced", False, marks=pytest.mark.slow)]
)
def test_an_exported_solver_runs_without_the_package(name, passed, pair, run):
    f = pair[0].astype(np.float32)
    blur = ("--kernel-shape", "5,5") if passed else ("--kernel", "gaussian:1,5")
    assert run("export", name, "--shape", "16,16", "--noise", 2, *blur, "-o", "solver.jax")[0] == 0
    np.savez("inputs.npz", f, *[KERNEL.astype(np.float32)] * passed)
    program = (
        "import sys, numpy as np; from jax import export; sys.modules['nlrd_jax'] = None;"
        "solver = export.deserialize(open('solver.jax', 'rb').read());"
        "np.save('u.npy', solver.call(*np.load('inputs.npz').values()))"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
    expected = nlrd.solve(nlrd.load(name), f, KERNEL, noise=2, boundary="open").u
    np.testing.assert_allclose(np.load("u.npy"), expected, atol=0.01)
    assert np.abs(expected - f).max() > 5


@pytest.mark.slow
def test_a_model_trains_as_a_layer_of_an_equinox_network(pair):
    class Network(eqx.Module):
        deblur: nlrd.Model
        finish: eqx.nn.Conv2d

        def __call__(self, f):
            u = nlrd.solve(self.deblur, f, KERNEL, steps=5).u
            return u + self.finish(u[None] / 255)[0]

    (f, clean), optimizer = pair, optax.adam(0.01)
    start = Network(
        jax.tree.map(jnp.asarray, nlrd.NLRD(lam=0.3)),
        eqx.nn.Conv2d(1, 1, 3, padding=1, key=jax.random.key(0)),
    )

    @eqx.filter_jit
    def update(network, state):
        loss, gradient = eqx.filter_value_and_grad(lambda net: jnp.mean((net(f) - clean) ** 2))(network)
        change, state = optimizer.update(gradient, state)
        network = eqx.apply_updates(network, change)
        return eqx.tree_at(lambda net: net.deblur, network, network.deblur.clipped()), state, loss

    network, state, losses = start, optimizer.init(eqx.filter(start, eqx.is_array)), []
    for _ in range(80):
        network, state, loss = update(network, state)
        losses.append(loss)
    assert losses[-1] < 0.8 * losses[0] and network.deblur.lam > 0.4 and network.deblur.alpha <= 1
    assert not np.allclose(network.finish.weight, start.finish.weight)
