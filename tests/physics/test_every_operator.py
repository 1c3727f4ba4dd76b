"""What must hold for every operator, against dense matrices made with SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import interpolate, ndimage

import nlrd_jax as nlrd
from nlrd_jax import physics
from nlrd_jax._numerics import spectral
from nlrd_jax.physics import _defocus
from nlrd_jax.presets import BASELINES

SHAPE = (12, 16)


def blurs(*shape):
    values = np.random.default_rng(1).uniform(0.2, 1, shape)
    return values / values.sum((-2, -1), keepdims=True)


def wrapped(x, kernel):
    return ndimage.convolve(x, kernel, mode="wrap")


def blended(x, kernels):
    each = np.array([[wrapped(x, kernel) for kernel in row] for row in kernels])
    nodes = [np.linspace(0, n - 1, count) for n, count in zip(x.shape, kernels.shape, strict=False)]
    return np.array(
        [interpolate.interpn(nodes, each[..., y, z], (y, z))[0] for y, z in np.ndindex(x.shape)]
    ).reshape(x.shape)


def defocused(x, radii):
    each = np.array(
        [
            sum(weight * np.roll(x, np.subtract(tap, 11), (0, 1)) for tap, weight in np.ndenumerate(disk))
            for disk in _defocus.disks()
        ]
    )
    radii = ndimage.zoom(radii, np.divide(x.shape, radii.shape), order=1, mode="nearest", grid_mode=True)
    return np.reshape(
        [np.interp(radii[place], _defocus.RADII, each[:, *place]) for place in np.ndindex(x.shape)], x.shape
    )


# The cubic through four by four pixels, at their middle.
MIDWAY = np.outer(*[np.polyfit([-1.5, -0.5, 0.5, 1.5], np.eye(4), 3)[-1]] * 2)
# Each has its parameters, the operator that they make, an independent version of it, and the image's shape.
CASES = {
    "convolution": (blurs(3, 5), lambda p: p, wrapped, SHAPE),
    "per channel": (
        blurs(2, 3, 3),
        physics.PerChannel,
        lambda x, p: np.stack([wrapped(x[..., c], p[c]) for c in range(2)], -1),
        (*SHAPE, 2),
    ),
    "downsample": (
        blurs(3, 3),
        lambda p: physics.Downsample(p, 2),
        lambda x, p: wrapped(x, p)[::2, ::2],
        SHAPE,
    ),
    "downsample about the edges": (
        blurs(3, 3),
        lambda p: physics.Downsample(p, 2, holds_edges=True),
        lambda x, p: ndimage.correlate(wrapped(x, p), MIDWAY, mode="wrap", origin=-1)[::2, ::2],
        SHAPE,
    ),
    "varying": (blurs(2, 3, 3, 3), physics.Varying, blended, SHAPE),
    "linear": (
        blurs(9, 12) * 12,
        lambda p: physics.Linear(lambda u: p @ u[:, ::-1], SHAPE),
        lambda x, p: p @ x[:, ::-1],
        SHAPE,
    ),
}
every = pytest.mark.parametrize(("parameters", "make", "reference", "shape"), CASES.values(), ids=list(CASES))


def dense(function, shape):
    return np.array([function(x.reshape(shape)).ravel() for x in np.eye(np.prod(shape))]).T


@pytest.mark.quick(3)
@every
def test_it_does_what_scipy_does_and_has_its_adjoint_and_bound(
    parameters, make, reference, shape, rng, float64
):
    x = rng.normal(size=shape)
    f, operator = reference(x, parameters), make(parameters)
    np.testing.assert_allclose(nlrd.degrade(x, operator, noise=0), f, atol=1e-10)
    problem, _ = nlrd.init(nlrd.models.Tikhonov(), f, operator)
    if len(shape) == 3:
        problem, x, f = (
            jax.tree.map(lambda leaf: leaf[1], problem),
            x[..., 1],
            f[..., 1],
        )
    bound, y = problem.operator, rng.normal(size=f.shape)
    np.testing.assert_allclose(bound.forward(spectral.fft(x)), f, atol=1e-6)
    assert np.vdot(f, y) == pytest.approx(np.vdot(x, spectral.ifft(bound.adjoint(y), SHAPE)), rel=1e-5)
    for _ in range(20):  # towards the image that it amplifies most
        x = spectral.ifft(bound.adjoint(bound.forward(spectral.fft(x))), SHAPE)
        x /= np.linalg.norm(x)
        assert (
            np.sum(bound.forward(spectral.fft(x)) ** 2)
            <= np.vdot(x, spectral.filtered(x, bound.power)) + 1e-9
        )


@pytest.mark.quick(1)
@every
@pytest.mark.parametrize("boundary", ["periodic", pytest.param("open", marks=pytest.mark.slow)])
def test_its_gradient_matches_finite_differences(parameters, make, reference, shape, boundary, rng, float64):
    clean = ndimage.gaussian_filter(rng.uniform(0, 255, shape), 0.7)
    f, direction = rng.normal(reference(clean, parameters), 2), rng.normal(size=parameters.shape)

    @jax.jit
    @jax.value_and_grad
    def loss(p):
        return jnp.mean((nlrd.solve(nlrd.NLRD(), f, make(p), steps=2, boundary=boundary).u - clean) ** 2)

    difference = (loss(parameters + 1e-6 * direction)[0] - loss(parameters - 1e-6 * direction)[0]) / 2e-6
    assert np.vdot(loss(parameters)[1], direction) == pytest.approx(float(difference), rel=1e-4)


@pytest.mark.quick(1)
@every
def test_its_steady_state_solves_the_normal_equations(parameters, make, reference, shape, rng, float64):
    f = reference(rng.uniform(0, 255, shape), parameters)
    matrix = dense(lambda x: reference(x, parameters), shape)
    slopes = [dense(lambda x, axis=axis: np.roll(x, 1, axis) - x, shape) for axis in (0, 1)]
    exact = np.linalg.solve(4 * matrix.T @ matrix + sum(d.T @ d for d in slopes), 4 * matrix.T @ f.ravel())
    found = nlrd.steady_state(nlrd.models.Tikhonov(lam=4, tau=1e3), f, make(parameters))
    np.testing.assert_allclose(found.u.ravel(), exact, atol=1e-3)


@every
@pytest.mark.slow
def test_it_works_in_a_loop_of_ones_own_and_in_fit(parameters, make, reference, shape, rng):
    clean = 100 + 100 * (np.indices(shape)[1] > 6)
    f, model, operator = rng.normal(reference(1.0 * clean, parameters), 3), nlrd.NLRD(), make(parameters)
    problem, state = nlrd.init(model, f, operator)
    state = jax.lax.scan(lambda state, _: (nlrd.step(model, problem, state), None), state, length=4)[0]
    np.testing.assert_allclose(state.u, nlrd.solve(model, f, operator, steps=4).u, atol=0.05)
    result = nlrd.fit(model, [nlrd.Pair(f, clean, operator, noise=3)], steps=4, updates=15)
    assert result.history[-1] < result.history[0] and not result.skipped


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tuned", "paper", "light", "fast", "balanced-1", *BASELINES])
def test_every_model_restores_through_an_operator(name, photo):
    clean = photo[:64, :64]
    camera = physics.Downsample(nlrd.kernels.gaussian(1.2), 2)
    small = nlrd.degrade(clean, camera, noise=2, boundary="open")
    nearest = small.repeat(2, 0).repeat(2, 1)
    assert nlrd.psnr(nlrd.restore(small, camera, model=name, noise=2), clean) > nlrd.psnr(nearest, clean) + 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: physics.Linear(lambda u: u + 1, SHAPE), "not linear"),
        (lambda: physics.Linear(jnp.abs, SHAPE), "not linear"),
        (lambda: physics.Linear(lambda u: jnp.minimum(u, 255), SHAPE), "not linear"),
        (lambda: physics.Linear(lambda u: u * u, SHAPE), "not linear"),
        (lambda: physics.Linear(lambda u: 0 * u, SHAPE), "gives 0"),
        (lambda: physics.Linear(lambda u: u > 0, SHAPE), "one array of floats"),
        (lambda: physics.Linear(np.fliplr, (0, 4)), "sides"),
        (lambda: physics.Linear(np.fft.fft, SHAPE), "jax.numpy"),
        (lambda: physics.Downsample(np.ones((3, 3)), 1.5), "whole number"),
        (lambda: physics.Varying(np.ones((3, 3))), "grid"),
        (lambda: physics.Defocus([[9.0]]), "from 0 to 7.6"),
        (lambda: physics.PerChannel([np.ones(3), np.ones((3, 3))]), "same axes"),
        (lambda: physics.PerChannel([np.zeros((3, 3))]), "sums to zero"),
        (lambda: nlrd.restore(np.ones((9, 9, 3)), physics.PerChannel([None] * 2)), "for each channel"),
        (lambda: nlrd.restore(np.ones((9, 9)), physics.Linear(jnp.flip, SHAPE)), "function gives"),
    ],
)
def test_bad_operators_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_defocus_does_what_scipy_does_and_has_its_adjoint_and_gradient(rng, float64):
    radii, (x, y) = rng.uniform(0, 7, (3, 2)), rng.normal(size=(2, 24, 26))

    def blurred(radii):
        return physics.Defocus(radii).on_grid(jnp.asarray(x)).forward(spectral.fft(x))

    np.testing.assert_allclose(blurred(radii), defocused(x, radii), atol=1e-10)
    # A map that is placed on a scene is held in float32.
    np.testing.assert_allclose(
        nlrd.degrade(x, physics.Defocus(radii), noise=0), defocused(x, radii), atol=1e-6
    )
    back = spectral.ifft(physics.Defocus(radii).on_grid(jnp.asarray(x)).adjoint(y), x.shape)
    assert np.vdot(blurred(radii), y) == pytest.approx(np.vdot(x, back))
    slope = jax.jit(lambda r: jax.jvp(blurred, (r,), (jnp.ones_like(r),))[1])(radii)
    np.testing.assert_allclose(slope, (defocused(x, radii + 1e-7) - defocused(x, radii)) / 1e-7, atol=1e-5)
