"""A user's own system of equations, against SciPy's integrator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, ndimage

import nlrd_jax as nlrd
from nlrd_jax.presets import BASELINES
from tests.core.test_maps import SCHEMES

SPACING, SHAPE = (2.0, 0.8), (12, 14)
ROWS, COLUMNS = np.indices(SHAPE)
BUMP = np.exp(-((ROWS - 5) ** 2 + (COLUMNS - 8) ** 2) / 8)


class Fisher(nlrd.Model):
    lam: float = nlrd.parameter(0.0)
    rate: float = nlrd.parameter(0.7)

    def diffusivity(self, problem, state):
        return jnp.full_like(state.u, 0.6)

    def source(self, problem, state):
        return self.rate * state.u * (1 - state.u)


class GrayScott(nlrd.Model):
    lam: float = nlrd.parameter(0.0)
    feed: float = nlrd.parameter(0.04)
    extra_fields = ("w",)

    def diffusivity(self, problem, state):
        return 0.16

    def source(self, problem, state):
        return self.feed * (1 - state.u) - state.u * state.fields["w"] ** 2

    def field_terms(self, problem, state):
        w = state.fields["w"]
        return {"w": (0.08, state.u * w**2 - (self.feed + 0.06) * w)}


def laplacian(x):
    return sum(ndimage.convolve1d(x, [1, -2, 1], axis, mode="wrap") / h**2 for axis, h in enumerate(SPACING))


def integrated(rates, start, time):
    def flat(_, y):
        return np.ravel(rates(*y.reshape(len(start), *SHAPE)))

    return integrate.solve_ivp(flat, (0, time), np.ravel(start), rtol=1e-8, atol=1e-10).y[:, -1]


def check_first_order(solved, expected):
    coarse, fine = (np.abs(np.ravel(solved(steps)) - expected).max() for steps in (100, 200))
    assert fine < 0.01 and np.log2(coarse / fine) == pytest.approx(1, abs=0.1)


@pytest.mark.quick(1)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_fisher_kpp_converges_at_first_order(scheme):
    def solved(steps):
        model = Fisher(scheme=scheme, tau=2 / steps)
        return nlrd.solve(model, 0 * BUMP, None, u0=BUMP, spacing=SPACING, steps=steps).u

    check_first_order(solved, integrated(lambda u: 0.6 * laplacian(u) + 0.7 * u * (1 - u), [BUMP], 2))


@pytest.mark.quick(1)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_gray_scott_converges_at_first_order(scheme):
    u0, w0 = 1 - BUMP / 2, BUMP / 2

    def solved(steps):
        model = GrayScott(scheme=scheme, tau=10 / steps)
        solution = nlrd.solve(model, u0, None, fields={"w": w0}, spacing=SPACING, steps=steps)
        return [solution.u, solution.fields["w"]]

    def rates(u, w):
        return 0.16 * laplacian(u) + 0.04 * (1 - u) - u * w**2, 0.08 * laplacian(w) + u * w**2 - 0.1 * w

    check_first_order(solved, integrated(rates, [u0, w0], 10))


def test_the_multiplicative_scheme_takes_a_source():
    class Lit(nlrd.models.Light):
        def source(self, problem, state):
            return 2.0

    lit, plain = (nlrd.solve(x(tau=0.5), 50 + BUMP, None, steps=1).u for x in (Lit, nlrd.models.Light))
    assert_allclose(lit - plain, 1, atol=1e-4)


def test_fields_are_recorded_and_cropped_with_open_borders():
    options = {"fields": {"w": BUMP}, "boundary": "open", "record": lambda state: state.fields["w"]}
    solution = nlrd.solve(GrayScott(), 1 - BUMP, None, steps=3, **options)
    assert solution.fields["w"].shape == SHAPE and np.array_equal(solution.record[-1], solution.fields["w"])


def test_a_field_sets_its_own_stability_limit():
    class Quick(GrayScott):
        def field_terms(self, problem, state):
            return {"w": (5.0, 0.0)}

    with pytest.warns(nlrd.StabilityWarning, match="limit of 0.05"):
        nlrd.solve(Quick(scheme="explicit", tau=0.06), BUMP, None, steps=1)


@pytest.mark.slow
def test_a_steady_state_with_a_source_has_the_analytic_gradient():
    def level(rate):
        return nlrd.steady_state(Fisher(lam=1.0, rate=rate), np.full(SHAPE, 0.5), None).u.mean()

    # r u (1 - u) = u - 1/2, at r = 1, has the root 1/√2.
    value, slope = jax.value_and_grad(level)(1.0)
    assert_allclose([value, slope], [0.5**0.5, (1 - 0.5**0.5) / 2], rtol=1e-3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"u0": BUMP[1:]}, "u0 has shape"),
        ({"u0": np.nan * BUMP}, "u0 is not finite"),
        ({"fields": {"q": BUMP}}, "no field 'q'"),
        ({"spacing": (1, 2, 3)}, "spacing"),
        ({"spacing": (1, 0)}, "spacing"),
    ],
)
def test_bad_arguments_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        nlrd.solve(GrayScott(), BUMP, None, **given)


def test_a_model_that_works_in_pixels_refuses_a_spacing():
    with pytest.raises(ValueError, match="works in pixels"):
        nlrd.solve(nlrd.load("fast"), BUMP, None, spacing=(2, 1))


@pytest.mark.parametrize("order", [0.5, 1.0])
def test_a_fractional_derivative_of_a_wave_follows_the_spacing(order):
    x = 0.05 * np.arange(400)
    wave = jnp.sin(np.pi * x / 2)
    (slope,) = nlrd.operators.fractional_gradient(nlrd.operators.fft(wave), order, x.shape, spacing=[0.05])
    assert_allclose(slope, (np.pi / 2) ** order * np.sin(np.pi * (x + order) / 2), atol=2e-3)


@pytest.mark.quick(1)
@pytest.mark.parametrize("name", ["tv", *sorted(set(BASELINES) - {"tv", "nltv", "nlabh"}), "light"])
def test_rows_that_lie_far_apart_are_restored_as_signals(name):
    f, model = 100 + 100 * BUMP, nlrd.load(name)
    model = model.replace(tau=0.1) if name == "nlrd" else model
    rows = jax.vmap(lambda row: nlrd.solve(model, row, None, steps=3, peak=200).u)(f)
    assert_allclose(nlrd.solve(model, f, None, steps=3, peak=200, spacing=(1e5, 1)).u, rows, atol=0.02)


def test_the_stability_limit_follows_the_spacing():
    limit = nlrd.stability.explicit_limit(None, SHAPE, lam=0, spacing=SPACING)
    model = nlrd.models.Tikhonov(lam=0, scheme="explicit", tau=0.1)
    assert limit == pytest.approx(1 / (2 / 2.0**2 + 2 / 0.8**2))
    assert nlrd.solve(model, BUMP, None, steps=1, spacing=SPACING).tau_limit == pytest.approx(float(limit))
