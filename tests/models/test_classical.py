import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from skimage.restoration import denoise_tv_chambolle

import nlrd_jax as nlrd
from nlrd_jax import models
from nlrd_jax.presets import BASELINES
from tests import reference

KERNEL = nlrd.kernels.motion(5, 30)
CLEAN = nlrd.samples.load("camera")[140:171, 240:273]
F = nlrd.degrade(CLEAN, KERNEL)


def solved(model, steps=10):
    return nlrd.solve(model, F, KERNEL, steps=steps).u


def linear_restoration(penalty, lam):
    otf = reference.transfer(KERNEL, F.shape)
    return np.fft.ifftn(lam * otf.conj() * np.fft.fftn(F) / (lam * np.abs(otf) ** 2 + penalty)).real


def fractional_penalty(alpha):
    return sum(np.abs(symbol) ** 2 for symbol in reference.fractional_symbols(alpha, F.shape))


def slopes_squared(u):
    return sum((np.roll(u, -1, axis) - u) ** 2 for axis in (0, 1))


@pytest.mark.parametrize("name", BASELINES)
@pytest.mark.slow
def test_each_improves_a_photograph_and_has_gradients(name, photo):
    kernel, model = nlrd.kernels.disk(3), nlrd.load(name)
    f = nlrd.degrade(photo, kernel, boundary="open")
    assert nlrd.psnr(nlrd.restore(f, kernel, model=name), photo) > nlrd.psnr(f, photo) + 1
    gradient = jax.jit(jax.grad(lambda m: jnp.mean((solved(m, 2) - CLEAN) ** 2)))(model)
    assert all(np.isfinite(leaf) and leaf != 0 for leaf in jax.tree.leaves(gradient))


def test_linear_limits_have_closed_forms():
    assert_allclose(
        solved(models.Tikhonov(lam=5, tau=100)), linear_restoration(fractional_penalty(1), 5), atol=0.01
    )
    bai_feng = models.BaiFeng(lam=5, tau=100, k1=0, alpha=1.6)
    assert_allclose(solved(bai_feng), linear_restoration(fractional_penalty(1.6), 5), atol=0.01)
    pairs = zip(*(reference.fractional_symbols(order, F.shape) for order in (1, 0.8)), strict=True)
    shan = models.Shan(lam=5, tau=100, k1=0, gamma=0, alpha=0.8)
    assert_allclose(solved(shan, 30), linear_restoration(-sum(a * b for a, b in pairs), 5), atol=0.01)


@pytest.mark.quick(2)
@pytest.mark.parametrize(
    ("general", "special"),
    [
        (models.DoublyDegenerate(lam=15, gamma=0, beta=2, k1=0.002), models.PeronaMalik()),
        (models.PLRPM(lam=15, delta=0, k1=0.002), models.PeronaMalik()),
        (models.PLRPM(lam=3, delta=1e7, p=1), models.TotalVariation(epsilon=1)),
        (models.NFD(lam=15, gamma=0, beta=2, k1=0.002, alpha=1.2), models.BaiFeng()),
        (models.PeronaMalik(k1=0), models.Tikhonov()),
    ],
)
def test_one_model_as_the_limit_of_another(general, special):
    assert_allclose(solved(general), solved(special), atol=0.01)


@pytest.mark.quick(1)
@pytest.mark.parametrize(
    ("model", "steps"),
    [(models.TotalVariation(lam=0.005, epsilon=0.1, tau=1e4), 3000), (models.FastTV(lam=1e5, tau=20), 200)],
)
def test_tv_denoising_matches_scikit_image(model, steps):
    mirrored = np.pad(F, [(0, n) for n in F.shape], "symmetric")  # scikit-image's border is a mirror
    expected = denoise_tv_chambolle(np.pad(mirrored, 40, "wrap"), 20, eps=1e-9, max_num_iter=1500)[
        40:-40, 40:-40
    ]
    assert np.abs(nlrd.solve(model, mirrored, None, steps=steps).u - expected).mean() < 0.1


def nonlocal_laplacian(graph):
    weights = np.zeros((F.size, F.size))
    np.add.at(
        weights, (np.broadcast_to(np.arange(F.size), graph.targets.shape), graph.targets), graph.weights
    )
    weights += weights.T
    return weights - np.diag(weights.sum(1))


def penalty(model, graph, u):
    if isinstance(model, models.PeronaMalik):
        return np.sum(np.log1p(model.k1 * slopes_squared(u))) / (2 * model.k1)
    if isinstance(model, models.NLTV):
        energy = np.sum(graph.weights * (u.ravel()[graph.targets] - u.ravel()) ** 2, 0)
        return model.epsilon * np.sum(np.sqrt(energy + model.epsilon**2))
    a = 1 / (1 + np.sum(graph.weights * (F.ravel()[graph.targets] - F.ravel()) ** 2, 0) / model.k**2)
    return np.sum(a * (nonlocal_laplacian(graph) @ u.ravel()) ** 2) / 2


@pytest.mark.quick(1)
@pytest.mark.parametrize(
    "model", [models.PeronaMalik(tau=5), models.NLTV(tau=5, search=7), models.NLABH(tau=5, search=7)]
)
def test_the_flow_descends_its_energy(model, float64, rng):
    problem, state = jax.jit(nlrd.init)(model, F, KERNEL)
    graph = jax.tree.map(np.array, state.memory)
    images = np.array(nlrd.solve(model, F, KERNEL, steps=12, record=lambda state: state.u).record)
    energies = [
        penalty(model, graph, u) + model.lam / 2 * np.sum((nlrd.degrade(u, KERNEL, noise=0) - F) ** 2)
        for u in images
    ]
    assert np.all(np.diff(energies) < 0)
    u, move = np.array(state.u), 1e-5 * rng.normal(size=F.shape)
    slope = (penalty(model, graph, u + move) - penalty(model, graph, u - move)) / 2
    assert_allclose(-np.vdot(model.diffusion(problem, state).apply(state.u), move), slope, rtol=1e-4)
