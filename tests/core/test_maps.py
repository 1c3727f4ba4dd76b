"""Parameters and weights that vary from pixel to pixel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax._numerics import spectral
from nlrd_jax.presets import BASELINES

KERNEL = nlrd.kernels.gaussian(0.8, size=5)
CLEAN = nlrd.samples.load("camera")[100:124, 200:220]
F = nlrd.degrade(CLEAN, KERNEL)
SCHEMES = ["stabilised", "semi-implicit", "explicit", "implicit", "fed"]


def with_constant_maps(model, shape=F.shape):
    names = [name for name, allowed in model.per_pixel.items() if allowed]
    return model.replace(**{name: np.multiply.outer(getattr(model, name), np.ones(shape)) for name in names})


def matrix(function, shape):
    return np.stack([function(x.reshape(shape)).ravel() for x in np.eye(np.prod(shape))], 1)


@pytest.mark.quick(1)
@pytest.mark.parametrize("name", ["nlrd", *sorted(set(BASELINES) - {"nlrd"}), "tuned", "light", "fast"])
def test_constant_maps_give_what_numbers_give(name):
    model = nlrd.load(name)
    model = model.replace(tau=0.2) if name == "nlrd" else model
    mapped, plain = (
        nlrd.solve(x, F, KERNEL, steps=3, boundary="open").u for x in (with_constant_maps(model), model)
    )
    assert_allclose(mapped, plain, atol=0.05)


@pytest.mark.quick(2)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_map_of_lam_and_weights_minimise_the_weighted_energy(scheme, rng):
    f, (lam, weights) = F[:10, :12], rng.uniform(0.3, 2, (2, 10, 12))
    model = nlrd.models.Tikhonov(lam=lam, scheme=scheme, tau=rng.uniform(0.1, 0.15, f.shape))
    blur = matrix(lambda x: ndimage.convolve(x, KERNEL, mode="wrap"), f.shape)
    pull = blur.T * (lam * weights).ravel()
    system = pull @ blur - matrix(lambda x: ndimage.laplace(x, mode="wrap"), f.shape)
    u = nlrd.solve(model, f, KERNEL, weights=weights, steps=300).u
    assert_allclose(u.ravel(), np.linalg.solve(system, pull @ f.ravel()), atol=0.02)


def test_a_large_lam_elsewhere_does_not_slow_a_region():
    lam = np.where(np.arange(24)[:, None] < 16, 0.5, 200) * np.ones(F.shape)
    mapped, weak = (nlrd.solve(nlrd.models.Tikhonov(lam=x), F, KERNEL, steps=3).u for x in (lam, 0.5))
    assert np.abs(mapped - weak)[7:9].max() < 0.1 * np.abs(weak - F)[7:9].max()


def test_gradients_are_maps_that_match_finite_differences(float64, rng):
    model = with_constant_maps(nlrd.NLRD(tau=0.2, alpha=0.7))
    # The step has a kink where two pixels share the greatest τ.
    model = model.replace(tau=model.tau * np.where(F.max() == F, 1, rng.uniform(0.8, 0.9, F.shape)))
    loss = jax.jit(lambda model: jnp.mean((nlrd.solve(model, F, KERNEL, steps=3).u - CLEAN) ** 2))
    slopes = jax.grad(loss)(model)
    for name in model.ranges:
        move = 1e-4 * rng.standard_normal(F.shape)
        ahead, behind = (loss(model.replace(**{name: getattr(model, name) + x})) for x in (move, -move))
        assert np.sum(getattr(slopes, name) * move) == pytest.approx(float(ahead - behind) / 2, rel=2e-3)


def test_a_map_of_alpha_gives_each_pixel_its_own_order():
    alpha, spectrum = np.linspace(0.2, 1, 24)[:, None] * np.ones(F.shape), spectral.fft(jnp.asarray(F))
    mapped = spectral.fractional_gradient(spectrum, alpha, F.shape)[1]
    exact = [spectral.fractional_gradient(spectrum, x, F.shape)[1][i] for i, x in enumerate(alpha[:, 0])]
    assert_allclose(mapped, exact, atol=1e-3 * np.abs(exact).max())


@pytest.mark.parametrize(("name", "shape"), [("lam", (24, 1)), ("beta", (20,)), ("tau", (20, 24))])
def test_any_other_shape_is_refused_by_name(name, shape):
    model = nlrd.NLRD(**{name: np.full(shape, 0.2)})
    with pytest.raises(ValueError, match=rf"{name} has shape .* map of shape \(24, 20\)"):
        nlrd.solve(model, F, KERNEL)


def test_a_class_may_use_an_array_of_its_own_but_a_misfit_is_named():
    class Mixed(nlrd.Model):
        taps: float = nlrd.parameter(0.0)
        k: float = nlrd.parameter(1.0)

        def diffusivity(self, problem, state):
            return self.k * jnp.full_like(state.u, self.taps.sum())

    assert nlrd.solve(Mixed(taps=np.full(3, 0.2)), F, None, steps=1).u.shape == F.shape
    with pytest.raises(ValueError, match="k has shape"):
        nlrd.solve(Mixed(k=np.ones((5, 5))), F, None, steps=1)


def test_weights_levels_of_noise_and_a_fractional_mask_agree(rng):
    weights, model = rng.uniform(0.1, 1, F.shape), nlrd.NLRD(tau=0.2, steps=4, reference_noise=3.0)
    expected = nlrd.solve(model.replace(lam=15 * weights), F, KERNEL).u
    for given in ({"weights": weights}, {"mask": weights}, {"noise": 3 / np.sqrt(weights)}):
        assert_allclose(nlrd.solve(model, F, KERNEL, **given).u, expected, atol=0.01)
    assert_allclose(jax.jit(lambda x: nlrd.solve(model, F, KERNEL, mask=x).u)(weights), expected, atol=0.01)


def test_a_pixel_of_no_weight_is_unobserved(rng):
    seen, model = rng.uniform(size=F.shape) > 0.2, nlrd.NLRD(tau=0.2, steps=4)
    f = np.where(seen, F, np.nan)
    weighed, masked = (nlrd.solve(model, f, KERNEL, **x).u for x in ({"weights": 1.0 * seen}, {"mask": seen}))
    assert_allclose(weighed, masked, atol=0.01)


@pytest.mark.parametrize("given", [{"weights": -F}, {"weights": F[1:]}, {"noise": 0 * F}, {"noise": F[0]}])
def test_impossible_weights_are_refused(given):
    with pytest.raises(ValueError, match=next(iter(given))):
        nlrd.solve(nlrd.NLRD(), F, KERNEL, **given)


@pytest.mark.slow
def test_a_preset_gains_by_the_noise_at_each_pixel(photo, rng):
    levels = np.where(np.arange(112) < 56, 2.0, 20.0) * np.ones(photo.shape)
    f, model = rng.normal(photo, levels), nlrd.load("fast")
    told, *even = (
        nlrd.psnr(nlrd.solve(model, f, None, noise=x).u, photo) for x in (levels, 10.0, 14.0, 20.0)
    )
    assert told > max(even) + 0.5


@pytest.mark.slow
def test_tiles_take_their_own_part_of_a_map(photo):
    f, ramp = nlrd.degrade(photo, KERNEL, noise=8), np.linspace(0.02, 1, 112) * np.ones((112, 1))
    model = nlrd.NLRD(lam=10 * ramp, gamma=ramp.T, steps=5, tau=0.2, alpha=1.0)
    options = {"model": model, "noise": 8, "find_defects": False, "data_range": 255}
    whole, tiled = (nlrd.restore(f, KERNEL, tile=tile, **options) for tile in (None, 48))
    even = nlrd.restore(f, KERNEL, **options | {"model": model.replace(lam=5.0, gamma=0.5)})
    assert np.std(tiled - whole) < 0.1 * np.std(even - whole)
    with pytest.warns(nlrd.DataWarning, match="between 0 and 1"):
        nlrd.restore(f, KERNEL, mask=ramp, **options)


@pytest.mark.slow
def test_fit_learns_a_map_from_crops(rng):
    clean, levels = np.full((40, 40), 120.0), np.where(np.arange(40) < 20, 20, 0)
    clean[:, 20:] += 30 * rng.standard_normal((40, 20))
    pairs = [nlrd.Pair(rng.normal(clean, levels), clean, None, noise=10) for _ in range(2)]
    start = nlrd.models.Tikhonov(lam=np.ones(clean.shape), steps=3)
    options = {"updates": 30, "crop": 24, "learning_rate": 0.1, "find_defects": False}
    lam = nlrd.fit(start, pairs, learn=["lam"], **options).model.lam
    assert np.median(lam[:, :18]) < 0.7 and np.median(lam[:, 22:]) > 1.5
