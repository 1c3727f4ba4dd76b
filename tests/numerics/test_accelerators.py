"""What a GPU needs, as far as a CPU can check it."""

import jax
import numpy as np
import pytest
from jax import export

import nlrd_jax as nlrd
from nlrd_jax._numerics import compiling
from nlrd_jax.learning import _batches, _loop, _objective
from nlrd_jax.presets import NAMES

KERNEL = nlrd.kernels.disk(2)
CLEAN = nlrd.samples.load("camera")[100:132, 200:232].astype(np.float32)


def products(jaxpr):
    """The precision of each matrix product and convolution."""
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("dot_general", "conv_general_dilated"):
            yield equation.params["precision"], str(equation.source_info.traceback)[:400]
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner := getattr(inner, "jaxpr", inner), "eqns"):
                yield from products(inner)


def inexact_products(function, *arguments):
    found = products(jax.make_jaxpr(function)(*arguments).jaxpr)
    return [place for precision, place in found if precision != (jax.lax.Precision.HIGHEST,) * 2]


def test_an_inexact_product_is_seen():
    assert inexact_products(lambda x: jax.lax.map(jax.jit(lambda y: y @ y), x), np.ones((2, 3, 3)))


@pytest.mark.quick(2)
@pytest.mark.parametrize(
    "name", [name for name in NAMES if name not in ("colour", "stack", "shake", "defocus")]
)
def test_every_product_of_a_solve_states_its_precision(name):
    noise = nlrd.Noise(2, 0.1, spectrum=np.random.default_rng(0).uniform(1, 2, (4, 4)))
    model = nlrd.load(name)
    assert inexact_products(lambda m, f: nlrd.solve(m, f, KERNEL, noise=noise).u, model, CLEAN) == []


@pytest.mark.slow
def test_every_product_of_apply_and_of_the_optics_states_its_precision():
    f = nlrd.samples.load("chelsea", colour=True)[:64, :64]
    capture = nlrd.estimate_capture(f, KERNEL, channel_axis=-1, trust_kernel=True)
    assert inexact_products(nlrd.apply, nlrd.load("balanced"), f, capture) == []
    assert inexact_products(lambda a: nlrd.kernels.widefield(a, 0.5, 1.5, (0.2, 0.1), (5, 9, 9)), 1.2) == []


def test_options_for_a_cpu_stay_off_other_platforms(monkeypatch):
    assert compiling.supported(compiling.LESS_OPTIMISED)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert compiling.supported(compiling.QUICK_TO_COMPILE) == {}


def test_on_an_accelerator_parameters_and_gradients_stay_on_the_device(monkeypatch):
    pairs = [nlrd.Pair(nlrd.degrade(CLEAN, KERNEL, seed=seed), CLEAN, KERNEL) for seed in (0, 1)]
    options, checked, largest = {"steps": 3, "updates": 3, "find_defects": False}, [], _loop._largest
    expected = nlrd.fit(nlrd.NLRD(), pairs, **options).model
    monkeypatch.setattr(_batches, "platform_of", lambda _: "gpu")
    monkeypatch.setattr(_objective, "_means", _objective._means.__wrapped__)
    monkeypatch.setattr(_loop, "_largest", lambda x: checked.append(x) or largest(x))
    assert nlrd.fit(nlrd.NLRD(), pairs, **options).model.lam == pytest.approx(expected.lam, rel=1e-4)
    assert len(checked) >= 6 and all(isinstance(x, jax.Array) for x in jax.tree.leaves(checked))


@pytest.mark.quick(1)
@pytest.mark.parametrize("name", ["paper", "fast"])
def test_a_solve_is_exported_for_any_batch_size(name):
    solve = jax.jit(jax.vmap(lambda f: nlrd.solve(nlrd.load(name), f, KERNEL, boundary="open").u))
    exported = export.export(solve)(jax.ShapeDtypeStruct(export.symbolic_shape("n, 32, 32"), np.float32))
    for images in CLEAN[None], np.stack([CLEAN, CLEAN.T, CLEAN[::-1]]):
        expected = nlrd.solve(nlrd.load(name), images[-1], KERNEL, boundary="open").u
        np.testing.assert_allclose(exported.call(images)[-1], expected, atol=0.05)


@pytest.mark.slow
def test_apply_is_exported_for_any_batch_size():
    f = nlrd.degrade(CLEAN, KERNEL, boundary="open").astype(np.float32)
    capture, model = nlrd.estimate_capture(f, KERNEL), nlrd.load("fast")
    apply = jax.jit(jax.vmap(lambda x: nlrd.apply(model, x, capture)))
    exported = export.export(apply)(jax.ShapeDtypeStruct(export.symbolic_shape("n, 32, 32"), np.float32))
    expected = nlrd.restore(f, capture, model=model)
    np.testing.assert_allclose(exported.call(np.stack([f.T, f]))[1], expected, atol=0.05)
