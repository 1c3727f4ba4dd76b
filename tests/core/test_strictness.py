"""The core makes no silent promotion of a type or a rank. Tracing shows that, so nothing is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlrd_jax as nlrd
from nlrd_jax import physics
from nlrd_jax.presets import NAMES

KERNEL = np.full((3, 3), 1 / 9)
F = np.random.default_rng(0).uniform(0, 255, (32, 36)).astype("f4")
OPERATORS = {
    "downsample": lambda: physics.Downsample(KERNEL, 2),
    "varying": lambda: physics.Varying([[KERNEL, np.eye(3) / 3]]),
    "linear": lambda: physics.Linear(jnp.flip, F.shape),
}
EVERYTHING = {"mask": F > 9, "clipped": F > 250, "noise": nlrd.Noise(2, 0.1), "boundary": "open"}


def gradient_strictly(function, model):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        gradient = jax.eval_shape(jax.grad(lambda model: function(model).sum()), model)
    assert {leaf.dtype for leaf in jax.tree.leaves(gradient)} == {np.dtype("f4")}


@pytest.mark.quick(4)
@pytest.mark.parametrize("name", [name for name in NAMES if name not in ("colour", "stack")])
def test_every_model(name):
    gradient_strictly(lambda model: nlrd.solve(model, F, KERNEL, **EVERYTHING).u, nlrd.load(name))


def test_the_model_for_stacks():
    f, kernel = np.stack([F] * 8), np.stack([KERNEL / 3] * 3)
    options = EVERYTHING | {"mask": f > 9, "clipped": f > 250}
    gradient_strictly(lambda model: nlrd.solve(model, f, kernel, **options).u, nlrd.load("stack"))


@pytest.mark.quick(2)
@pytest.mark.parametrize(
    "scheme", ["explicit", "semi-implicit", "stabilised", "implicit", "multiplicative", "fed"]
)
def test_every_scheme(scheme):
    gradient_strictly(lambda model: nlrd.solve(model, F, KERNEL, tol=0.01).u, nlrd.NLRD(scheme=scheme))


@pytest.mark.quick(1)
@pytest.mark.parametrize("name", OPERATORS)
def test_every_operator(name):
    gradient_strictly(
        lambda model: nlrd.solve(model, F, OPERATORS[name](), **EVERYTHING).u, nlrd.load("tuned")
    )


def test_a_steady_state():
    gradient_strictly(lambda model: nlrd.steady_state(model, F, KERNEL).u, nlrd.NLRD())


def test_apply_in_colour():
    image = np.dstack([F, F + 1, F / 2])
    capture = nlrd.estimate_capture(
        image, KERNEL, channel_axis=-1, noise=nlrd.Noise(2, 0.1), trust_kernel=True
    )
    gradient_strictly(lambda model: nlrd.apply(model, image, capture), nlrd.load("fast"))
