import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy import ndimage, special

import nlrd_jax as nlrd
from nlrd_jax import kernels, operators
from nlrd_jax._numerics import banks, graphs, spectral, stencils
from nlrd_jax._numerics.fill import chebyshev
from tests import reference

pytestmark = pytest.mark.usefixtures("float64")
SHAPES = [(9,), (1, 1), (2, 5), (7, 10), (5, 4, 7)]


@pytest.mark.parametrize(
    ("shape", "extent"),
    [((11,), (4,)), ((9, 13), (4, 3)), ((8, 6), (8, 6)), ((3, 4), (5, 6)), ((5, 7, 6), (2, 3, 4))],
)
def test_convolution_matches_scipy(shape, extent, rng):
    x, kernel = rng.normal(size=shape), rng.uniform(size=extent)
    expected = ndimage.convolve(x, kernel, mode="wrap")
    assert_allclose(operators.convolve(jnp.array(x), jnp.array(kernel)), expected, atol=1e-12)
    assert_allclose(operators.convolve(jnp.array(x), kernels.embedded(kernel, shape)), expected, atol=1e-5)


@given(st.lists(st.integers(1, 7), min_size=1, max_size=3), st.data())
def test_neighbours_is_a_roll(shape, data):
    offset = tuple(data.draw(st.integers(-2, 2)) for _ in shape)
    x = np.arange(float(np.prod(shape))).reshape(shape)
    shifted = jax.jit(lambda x: stencils.neighbours(x, x.shape, 2)(offset))(x)
    assert_allclose(shifted, np.roll(x, [-o for o in offset], range(x.ndim)))


@pytest.mark.parametrize("shape", [(2, 5), (5, 4, 7)])
def test_a_shift_and_the_laplacian_have_their_adjoints(shape, rng):
    x, y = rng.normal(size=(2, *shape))
    moved, back = jax.vjp(lambda x: stencils.sides(x)[1], x)
    assert_allclose(moved, [np.roll(x, 1, 1), np.roll(x, -1, 1)])
    assert_allclose(*back((x, y)), np.roll(x, -1, 1) + np.roll(y, 1, 1))
    curved, back = jax.vjp(stencils.laplacian, x)
    assert_allclose([curved, *back(y)], [ndimage.laplace(z, mode="wrap") for z in (x, y)], atol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_differences(shape, rng):
    c, x, *flux = rng.normal(size=(2 + len(shape), *shape))
    assert_allclose(jax.jit(operators.diffuse)(c, x), reference.diffuse(c, x), atol=1e-12)
    slopes, spread = jax.jit(lambda x, flux: (operators.gradient(x), operators.divergence(flux)))(x, flux)
    assert_allclose(np.vdot(slopes, flux), -np.vdot(x, spread), atol=1e-10)


@pytest.mark.slow
def test_hand_written_adjoints_differentiate_twice_and_batch(rng):
    c, x = rng.normal(size=(2, 3, 5, 6))
    check_grads(jax.jit(jax.vmap(operators.diffuse)), (c, x), order=2)
    check_grads(jax.jit(jax.vmap(operators.diffuse, (None, 2))), (c[0], x.transpose(1, 2, 0)), order=1)


@pytest.mark.parametrize("flags", [(), ("mask",), ("mask", "clipped")])
def test_the_reaction_is_minus_the_gradient_of_the_misfit(flags, rng):
    (f, u, move), kernel = rng.normal(size=(3, 7, 9)), rng.uniform(size=(4, 3))
    given = {name: rng.uniform(size=f.shape) > 0.4 for name in flags}
    problem, _ = nlrd.init(nlrd.NLRD(), f, kernel, **given)

    def misfit(x):
        error = f - ndimage.convolve(x, kernel, mode="wrap")
        error = np.where(given.get("clipped", False), np.maximum(error, 0), error)
        return np.sum(given.get("mask", 1) * error**2) / 2

    reaction = operators.ifft(problem.reaction(operators.fft(u)), f.shape)
    assert_allclose(
        -np.vdot(reaction, move), (misfit(u + 1e-6 * move) - misfit(u - 1e-6 * move)) / 2e-6, rtol=1e-6
    )
    forward, adjoint = problem.operator.forward(operators.fft(u)), problem.operator.adjoint(f)
    assert_allclose(np.vdot(forward, f), np.vdot(u, operators.ifft(adjoint, f.shape)))
    assert_allclose(problem.operator.mean_power, np.sum(kernel**2))


@pytest.mark.parametrize("alpha", [0.3, 1.0, 1.7])
def test_fractional_derivative_of_a_wave(alpha):
    omega, x = 2 * np.pi * 3 / 20, np.arange(20)
    (slope,) = operators.fractional_gradient(operators.fft(np.cos(omega * x)), alpha, (20,))
    assert_allclose(
        slope, (2 * np.sin(omega / 2)) ** alpha * np.cos(omega * x + alpha * np.pi / 2), atol=1e-12
    )


@pytest.mark.parametrize("shape", [(7, 9), (6, 8)])
def test_fractional_diffusion_is_minus_an_adjoint_square(shape, rng):
    c, x, y = jnp.array(rng.uniform(size=(3, *shape)))
    dx, dy = (np.array(operators.fractional_gradient(operators.fft(z), 1.3, shape)) for z in (x, y))
    assert_allclose(np.vdot(spectral.fractional_diffuse(c, x, 1.3), y), -np.sum(c * dx * dy))


@pytest.mark.parametrize("size", [3, 5])
def test_filter_banks(size, rng):
    shape, gains = (7, 11), rng.uniform(size=4)
    bank, x, y = rng.normal(size=(4, size**2)), rng.normal(size=shape), rng.normal(size=(4, 77))
    responses = jax.jit(banks.analyse)(bank, x)
    assert_allclose(
        responses, [ndimage.correlate(x, w.reshape(size, size), mode="wrap").ravel() for w in bank]
    )
    assert_allclose(
        np.vdot(responses, y), np.vdot(x, jax.jit(banks.synthesise, static_argnums=2)(bank, y, shape))
    )
    powers = np.abs(np.fft.fft2(bank.reshape(4, size, size), shape)) ** 2
    assert_allclose(banks.bank_symbol(jnp.array(bank), gains, shape), np.tensordot(gains, powers, 1)[:, :6])
    weight = np.abs(np.fft.fft2(x)) ** 2
    assert_allclose(
        bank[0] @ banks.tap_covariance(weight[:, :6], size, shape) @ bank[0], np.mean(weight * powers[0])
    )


def test_smoothing_matches_scipy(rng):
    x, cross = rng.normal(size=(2, 7, 9)), np.zeros((1, 5, 5))
    cross[0, 2, ::2] = cross[0, ::2, 2] = (1, 2, 1)
    smoothed = jax.jit(lambda x: stencils.smooth(x, (7, 9), 2))(x.reshape(2, -1))
    assert_allclose(smoothed.reshape(x.shape), ndimage.convolve(x, cross / 6, mode="wrap"))


def test_the_graph_links_the_best_matches(rng):
    guide = rng.normal(size=(9, 11))
    graph = jax.jit(lambda x: graphs.similarity_graph(x, 2.0, 3, 5, 7))(guide)
    offsets = [(y, x) for y in range(-2, 3) for x in range(-2, 3) if abs(y) + abs(x) > 1]
    distances = [
        ndimage.uniform_filter((np.roll(guide, o, (0, 1)) - guide) ** 2, 3, mode="wrap") for o in offsets
    ]
    assert_allclose(graph.weights[4:], np.exp(-np.sort(distances, 0)[:3] / 4).reshape(3, -1))
    flux = jnp.array(rng.normal(size=graph.weights.shape))
    assert_allclose(np.vdot(graph.differences(guide), flux), -np.vdot(guide, graph.divergence(flux)))


def test_chebyshev_solves_a_linear_system(rng):
    eigenvalues, b = rng.uniform(0.05, 1, 30), rng.normal(size=30)
    assert_allclose(chebyshev(lambda x: b - eigenvalues * x, jnp.zeros(30), 60), b / eigenvalues, rtol=0.2)


def test_the_one_sided_difference_is_grunwald_letnikov(rng):
    x = rng.normal(size=400)
    (slope,) = operators.fractional_gradient(operators.fft(x), 0.7, x.shape, centred=False)
    expected = sum((-1) ** j * special.binom(0.7, j) * np.roll(x - x.mean(), j - 1) for j in range(400))
    assert_allclose(slope, expected, atol=2e-3)


def test_powers_keep_nan():
    nan = jnp.float32([np.nan])
    assert np.isnan([operators.magnitude_power(nan, 1.0), operators.gray_level(nan, 1.0, 0.5)]).all()
