import functools

import jax
import numpy as np
import pytest
from astropy import convolution
from scipy import integrate, signal, special

import nlrd_jax as nlrd
from nlrd_jax import kernels

LENS = {"index": 1.33, "voxel": (0.4, 0.1)}
# Nine places within a pixel.
WITHIN = (np.indices((3, 3)).reshape(2, -1) - 1) / 3


def test_airy_moffat_and_gaussian_are_astropys():
    sizes = {"x_size": 21, "y_size": 21}
    gathered = {"mode": "oversample", "factor": 3}
    gamma = 3.0 / (2 * np.sqrt(2 ** (1 / 2.8) - 1))
    for ours, theirs in [
        (kernels.airy(2.7, 21), convolution.AiryDisk2DKernel(2.7, **sizes, **gathered)),
        (kernels.moffat(3.0, 2.8, 21), convolution.Moffat2DKernel(gamma, 2.8, **sizes, **gathered)),
        (kernels.gaussian((1.0, 2.5), 21), convolution.Gaussian2DKernel(2.5, 1.0, **sizes)),
    ]:
        np.testing.assert_allclose(ours, theirs.array / theirs.array.sum(), atol=1e-12)


def test_a_slow_widefield_lens_has_airys_pattern_across_and_a_sinc_along():
    psf = kernels.widefield(0.05, 0.5, 1.0, (40.0, 1.0), (21, 25, 25))
    v = 2 * np.pi * 0.05 / 0.5 * np.hypot(np.arange(13)[:, None] + WITHIN[0], WITHIN[1]) + 1e-9
    across = np.mean((2 * special.j1(v) / v) ** 2, 1)
    np.testing.assert_allclose(psf[10, 12, 12:] / psf.max(), across / across[0], atol=1e-3)
    along = np.sinc(40 * np.arange(-10, 11) * 0.05**2 / (2 * 0.5)) ** 2
    np.testing.assert_allclose(psf[:, 12, 12] / psf.max(), along, atol=1e-3)


@pytest.mark.parametrize("radius", [0.6, 1.0, 1.25, 2.0])
def test_an_airy_kernel_passes_what_the_aperture_and_a_square_pixel_do(radius):
    def contrast(cycles):
        s = min(abs(cycles) * radius / 1.2197, 1)
        return 2 / np.pi * (np.arccos(s) - s * np.sqrt(1 - s * s)) * np.sinc(cycles)

    response = np.abs(np.fft.rfft(kernels.airy(radius, 63).sum(0), 64))
    folded = [sum(contrast(cycles + alias) for alias in range(-3, 4)) for cycles in np.arange(33) / 64]
    np.testing.assert_allclose(response, folded, atol=0.025)


def test_planes_of_coarse_pixels_hold_alike_light():
    light = kernels.widefield(0.3, 0.6, 1.0, (3.0, 2.0), size=(7, 32, 32)).sum((1, 2))
    assert light.min() > 0.95 * light.max()


def test_a_fast_widefield_lens_matches_adaptive_quadrature():
    def intensity(z, r, k=2 * np.pi * 1.515 / 0.52):
        def ray(t):
            return (
                np.cos(t) ** 0.5 * special.j0(k * r * np.sin(t)) * np.exp(1j * k * z * np.cos(t)) * np.sin(t)
            )

        return abs(integrate.quad(ray, 0, np.arcsin(1.4 / 1.515), complex_func=True)[0]) ** 2

    def in_pixel(z, x):
        return sum(intensity(0.2 * z, 0.08 * np.hypot(x + a, b)) for a, b in WITHIN.T)

    psf = kernels.widefield(1.4, 0.52, 1.515, (0.2, 0.08), 31)
    for z, x in [(0, 2), (3, 0), (7, 9), (-15, 15)]:
        assert psf[15 + z, 15, 15 + x] / psf.max() == pytest.approx(in_pixel(z, x) / in_pixel(0, 0))


def test_a_confocal_psf_is_the_lasers_focus_times_the_light_in_the_pinhole():
    def focus(wavelength, side):
        """On pixels a third as wide, in an array so wide that each is one sample."""
        return kernels.widefield(0.8, wavelength, 1.33, (0.4, 0.04 / 3), (5, side, side))

    def gathered(light):
        return light.reshape(5, 31, 3, 31, 3).sum((2, 4)) / light.sum()

    laser, glow = focus(0.488, 93), focus(0.52, 93)
    closed, opened = (
        kernels.confocal(0.8, 0.52, 1.33, (0.4, 0.04), (5, 31, 31), excitation=0.488, pinhole=p)
        for p in (0, 1)
    )
    np.testing.assert_allclose(closed, gathered(laser * glow), atol=1e-12)
    pinhole = kernels.disk(3 * 0.61 * 0.52 / 0.8 / 0.04)[None]
    passed = laser * signal.fftconvolve(focus(0.52, 273), pinhole, "same")[:, 90:183, 90:183]
    np.testing.assert_allclose(opened, gathered(passed), atol=0.003 * opened.max())


def test_a_kernel_from_an_mtf_has_a_gaussian_response_with_that_value_at_nyquist():
    response = np.abs(np.fft.rfft2(kernels.from_mtf((0.15, 0.4)), (64, 64)))
    np.testing.assert_allclose([response[32, 0], response[0, 32]], [0.15, 0.4])
    sigma = np.sqrt(-2 * np.log(0.4)) / np.pi
    np.testing.assert_allclose(
        response[0], np.exp(-2 * (np.pi * sigma * np.arange(33) / 64) ** 2), atol=0.012
    )


@pytest.mark.parametrize(
    ("make", "value"),
    [
        (lambda x: kernels.airy(x, 15), 1.7),
        (lambda x: kernels.moffat(x, 2 * x, 15), 1.7),
        (lambda x: kernels.gaussian((x, 1.0), 9), 1.7),
        (lambda x: kernels.from_mtf(x, 9), 0.3),
        (lambda x: kernels.widefield(x, 0.5, **LENS, size=7), 1.1),
        (lambda x: kernels.confocal(x, 0.5, **LENS, size=7, pinhole=x), 1.1),
    ],
)
def test_traced_parameters_give_the_same_kernel_and_its_derivative(make, value, float64):
    kernel, slope = jax.jit(lambda x: jax.jvp(make, (x,), (1.0,)))(value)
    np.testing.assert_allclose(kernel, make(value), atol=1e-10)
    np.testing.assert_allclose(slope, (make(value + 1e-6) - make(value - 1e-6)) / 2e-6, atol=1e-7)


@pytest.mark.slow
def test_fit_blur_refines_the_optics(photo):
    f = nlrd.degrade(photo[:64, :64], kernels.gaussian((1.0, 2.0), 13), noise=1)
    found = nlrd.fit_blur(
        f, photo[:64, :64], kernels.gaussian, {"sigma": (1.5, 1.5)}, size=13, model="tikhonov"
    )
    np.testing.assert_allclose(found.parameters["sigma"], (1, 2), rtol=0.05)
    clean = 100 * np.random.default_rng(0).uniform(size=(16, 16, 16))
    family = functools.partial(kernels.widefield, wavelength=0.5, **LENS)
    f = nlrd.degrade(clean, family(0.9, size=7), noise=0.1)
    found = nlrd.fit_blur(f, clean, family, {"aperture": 1.1}, size=7, model="tikhonov", noise=0.1)
    assert found.parameters["aperture"] == pytest.approx(0.9, rel=0.03)


@pytest.mark.parametrize("zoom", [0.25, 0.7, 2.0])
def test_a_resampled_gaussian_has_the_width_of_the_new_pixels(zoom):
    kernel = kernels.resampled(kernels.gaussian(4.0, 41), zoom)
    places = np.arange(len(kernel)) - len(kernel) // 2
    assert kernel.sum(0) @ places == pytest.approx(0, abs=1e-9)
    assert kernel.sum(0) @ places**2 == pytest.approx(zoom**2 * (16 - 1 / 12) + 1 / 12, rel=0.005)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kernels.airy(-1), "radius"),
        (lambda: kernels.moffat(3, 0), "beta"),
        (lambda: kernels.from_mtf(30), "from 0 to 1"),
        (lambda: kernels.widefield(1.4, 0.5, **LENS), "immersion"),
        (lambda: kernels.widefield(1.1, 520, **LENS), "one unit"),
        (lambda: kernels.widefield(1.1, 0.5, 1.33, (400, 0.1)), "one unit"),
        (lambda: kernels.confocal(1.1, 0.5, **LENS, excitation=488), "one unit"),
        (lambda: kernels.airy(2000), "would take"),
        (lambda: kernels.gaussian(150, ndim=3), "would take"),
        (lambda: kernels.confocal(1.1, 0.5, 1.33, 0.1), "plane spacing"),
    ],
)
def test_impossible_optics_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
