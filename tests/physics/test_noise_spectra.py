"""Noise with a spectrum: its description, its simulation, and the data term that it whitens."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import nlrd_jax as nlrd
from nlrd_jax.physics import _spectra

KERNEL = nlrd.kernels.gaussian(1.0)
CLEAN = nlrd.samples.load("camera")[100:164, 200:264]


def moving_average(share, count=16):
    """The spectrum of `n[i] + share · n[i - 1]`, whose neighbours correlate by `share / (1 + share²)`."""
    return 1 + share**2 + 2 * share * np.cos(2 * np.pi * np.fft.fftfreq(count))


def correlation(x, axis):
    return np.mean(x * np.roll(x, 1, axis)) / np.mean(x**2)


SMOOTH = np.outer(moving_average(0.8), moving_average(0.8))


@pytest.mark.parametrize("shape", [(40_000,), (200, 200), (32, 36, 36)])
def test_simulated_noise_has_its_level_and_its_correlation_along_each_axis(shape):
    shares = (0.9, 0.0, -0.5)[: len(shape)]
    spectrum = np.prod(np.meshgrid(*map(moving_average, shares), indexing="ij"), 0)
    noise = nlrd.degrade(np.zeros(shape), None, noise=nlrd.Noise(3, spectrum=7 * spectrum))
    assert noise.std() == pytest.approx(3, rel=0.02)
    found = [correlation(noise, axis) for axis in range(len(shape))]
    assert_allclose(found, [x / (1 + x**2) for x in shares], atol=0.02)


def test_a_spectrum_does_not_act_along_the_channels():
    noise = nlrd.degrade(np.zeros((96, 96, 3)), None, noise=nlrd.Noise(1, spectrum=SMOOTH), channel_axis=-1)
    assert_allclose([correlation(noise, axis) for axis in range(3)], [0.49, 0.49, 0], atol=0.03)


@pytest.mark.parametrize(
    "spectrum", [-SMOOTH, 0 * SMOOTH, SMOOTH * np.nan, 1j * SMOOTH, 2.0, np.ones((2,) * 4)]
)
def test_an_impossible_spectrum_is_refused(spectrum):
    with pytest.raises(ValueError, match="spectrum"):
        nlrd.Noise(1, spectrum=spectrum)


def test_a_spectrum_with_more_axes_than_the_image_is_refused():
    noise = nlrd.Noise(1, spectrum=np.ones((4, 4, 4)))
    for call in (nlrd.restore, nlrd.degrade, lambda *x, **y: nlrd.solve(nlrd.NLRD(), *x, **y)):
        with pytest.raises(ValueError, match="has 3 axes"):
            call(CLEAN, KERNEL, noise=noise)


def test_noises_compare_by_their_spectra_too():
    assert nlrd.Noise(1, spectrum=SMOOTH) == nlrd.Noise(1, spectrum=SMOOTH.tolist()) != nlrd.Noise(1)
    assert len({nlrd.Noise(1, spectrum=SMOOTH), nlrd.Noise(1, spectrum=SMOOTH.copy())}) == 1


def test_the_equivalent_level_is_the_best_one_for_a_wiener_filter():
    spectrum, power = 9 * _spectra.normalised(SMOOTH, (32, 32)), _spectra.kernel_power(KERNEL)
    curvature = np.add.outer(*[4 * np.sin(np.pi * np.fft.fftfreq(32)) ** 2] * 2)
    prior = 9.0**2 / (curvature + 1e-12)

    def error(variance):
        return np.sum((variance**2 / prior + power * spectrum) / (power + variance / prior) ** 2)

    best = optimize.minimize_scalar(error, bounds=(1, 60)).x
    assert _spectra.equivalent_variance(spectrum, power) == pytest.approx(best, rel=0.02)


@pytest.mark.parametrize("scheme", ["explicit", "semi-implicit", "stabilised", "implicit", "fed"])
def test_every_scheme_tends_to_the_weighted_least_squares_solution(scheme, rng):
    f, spectrum = rng.normal(100, 10, (16, 16)), np.outer(moving_average(0.3), moving_average(0.15))
    model = nlrd.models.Tikhonov(scheme=scheme, lam=1.0, tau=0.1, steps=600, tol=None)
    u = nlrd.solve(model, f, KERNEL, noise=nlrd.Noise(3, spectrum=spectrum)).u
    otf = np.fft.fft2(np.fft.ifftshift(nlrd.kernels.embedded(KERNEL, f.shape)))
    level = _spectra.equivalent_variance(9 * spectrum / spectrum.mean(), _spectra.kernel_power(KERNEL))
    weight = level / 9 * spectrum.mean() / spectrum
    curvature = np.add.outer(*[4 * np.sin(np.pi * np.fft.fftfreq(16)) ** 2] * 2)
    expected = np.fft.ifft2(weight * otf.conj() * np.fft.fft2(f) / (weight * abs(otf) ** 2 + curvature))
    assert_allclose(u, expected.real, atol=0.02)


@pytest.mark.parametrize("name", ["fast", "balanced", "best"])
def test_a_preset_gains_by_the_spectrum(name):
    noise = nlrd.Noise(12, spectrum=SMOOTH)
    f = nlrd.degrade(CLEAN, None, noise=noise)
    told, white = (nlrd.psnr(nlrd.restore(f, None, model=name, noise=x), CLEAN) for x in (noise, 12))
    assert told > white + 0.3


def test_the_gradient_with_respect_to_a_spectrum_matches_finite_differences():
    f = nlrd.degrade(CLEAN, KERNEL, noise=nlrd.Noise(6, spectrum=SMOOTH))
    capture = nlrd.estimate_capture(f, KERNEL, boundary="periodic", find_defects=False)

    @jax.jit
    def error(exponent):
        noise = nlrd.Noise(6, spectrum=jnp.asarray(SMOOTH) ** exponent)
        return jnp.mean((nlrd.apply(nlrd.load("fast"), f, capture.replace(noise=noise)) - CLEAN) ** 2)

    slope = float(jax.grad(error)(0.3))
    assert abs(slope) > 0.5 and slope == pytest.approx(float(error(0.31) - error(0.29)) / 0.02, rel=0.05)
