"""Parameters that are pytrees."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nlrd_jax as nlrd
from nlrd_jax.errors import FileError
from nlrd_jax.presets import NAMES
from tests.core.test_maps import CLEAN, KERNEL, F


class Neural(nlrd.Model):
    network: object = nlrd.parameter(None, low=-np.inf)
    steps: int = 3

    def diffusivity(self, problem, state):
        x = jnp.log1p(nlrd.operators.gradient_energy(state.u)) / 4
        if isinstance(self.network, dict):
            return jax.nn.sigmoid(self.network["layer"]["gain"] * x + self.network["layer"]["bias"])
        return jax.nn.sigmoid(jax.vmap(self.network)(x.reshape(-1, 1)).reshape(x.shape))


def perceptron(activation=jax.nn.relu, seed=0):
    return eqx.nn.MLP(1, 1, 4, 1, activation, final_activation=jnp.tanh, key=jax.random.key(seed))


NETWORKS = {"equinox": perceptron, "dict": lambda: {"layer": {"gain": np.float32(-1), "bias": 0.0}}}


def solved(model):
    return nlrd.solve(model, F, KERNEL).u


def test_only_the_floats_are_leaves_and_the_rest_stays_as_it_was():
    network = {"net": perceptron(), "order": np.arange(3), "key": jax.random.key(0), "name": "a", "on": True}
    model = jax.tree.map(lambda x: 2 * x, Neural(network=network))
    assert len(jax.tree.leaves(model)) == 6 and model.network["net"].activation is jax.nn.relu
    assert model.network["on"] is True and model.network["order"].tolist() == [0, 1, 2]


def test_the_gradient_has_the_networks_structure(float64):
    model = Neural(network=perceptron())
    loss = jax.jit(lambda model: jnp.mean((solved(model) - CLEAN) ** 2))
    moved = [
        eqx.tree_at(lambda m: m.network.layers[1].bias, model, replace_fn=x.__add__)
        for x in jnp.array([1e-4, -1e-4])
    ]
    slope = jax.grad(loss)(model).network.layers[1].bias
    assert_allclose(slope, (loss(moved[0]) - loss(moved[1])) / 2e-4, rtol=1e-4)


@pytest.mark.parametrize("kind", NETWORKS)
def test_it_is_saved_without_pickle(kind, tmp_path):
    nlrd.save(model := Neural(network=NETWORKS[kind]()), tmp_path / "model.npz")
    loaded = nlrd.load(tmp_path / "model.npz")
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    jax.tree.map(assert_array_equal, loaded, model)


@pytest.mark.parametrize("activation", [lambda x: x / 2, np.tanh], ids=["lambda", "foreign"])
def test_a_function_that_a_file_may_not_name_needs_a_model_like_it(activation, tmp_path):
    nlrd.save(model := Neural(network=perceptron(activation)), path := tmp_path / "model.npz")
    with pytest.raises(FileError, match="like=model"):
        nlrd.load(path)
    jax.tree.map(assert_array_equal, nlrd.load(path, like=Neural(network=perceptron(activation, 1))), model)
    with pytest.raises(FileError, match="other shapes"):
        nlrd.load(path, like=Neural(network=NETWORKS["dict"]()))


@pytest.mark.slow
@pytest.mark.parametrize("kind", NETWORKS)
def test_fit_trains_it_and_resumes(kind, tmp_path):
    def fitted(**options):
        start, pairs = Neural(network=NETWORKS[kind]()), [nlrd.Pair(F, CLEAN, KERNEL, noise=3)]
        return nlrd.fit(start, pairs, learn=["network"], updates=8, find_defects=False, **options)

    def stop(made, *_):
        if made == 4:
            raise StopIteration

    whole, saved = fitted(), {"checkpoint": tmp_path / "run.npz", "checkpoint_every": 2}
    assert whole.history[-1] < whole.history[0] and len(fitted(callback=stop, **saved).history) == 4
    assert_array_equal(solved(fitted(**saved).model), solved(whole.model))


def test_weights_outside_the_declared_range_say_how_to_widen_it():
    class Positive(nlrd.Model):
        network: object = nlrd.parameter(None)

    with pytest.raises(ValueError, match="low=-inf"):
        Positive(network=perceptron())


def test_every_repr_fits_on_a_screen():
    assert max(len(repr(x)) for x in (*map(nlrd.load, NAMES), Neural(network=perceptron()))) < 1000
    assert repr(nlrd.NLRD(lam=2, beta=np.ones((3, 4)))).startswith("NLRD(lam=2.0, tau=0.5, steps=30")
