"""The models for light that a network steers."""

import jax
import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage, signal

import nlrd_jax as nlrd
from benchmarks.light import NOISE, SKY, Field, richardson_lucy
from nlrd_jax import kernels, physics
from nlrd_jax.models import SteeredLight, steered_light

FIELD = Field.made(3.4, cells=4)


def width(image):
    """That of the brightest star at half its height, from its second moment."""
    row, column = np.unravel_index(image.argmax(), image.shape)
    box = (image[row - 4 : row + 5, column - 4 : column + 5] - SKY).clip(0)
    return 2.355 * np.sqrt(np.trace(np.cov(np.indices(box.shape).reshape(2, -1), aweights=box.ravel())) / 2)


def test_with_one_gain_and_no_diffusion_a_step_is_richardson_and_lucys(float64, rng):
    model, kernel = SteeredLight.untrained(2, steps=1, width=4, finest=0), kernels.shake(7, seed=1)
    biases = np.zeros_like(model.biases)
    biases[0, 8:13, 0] = 1.5 - np.log(5), -50, -0.2, -50, -50
    model = model.replace(write=0 * model.write, biases=biases)
    f = 100 + 5 * rng.uniform(size=(16, 20))
    problem, state = nlrd.init(model, f, kernel, noise=2)
    light = np.asarray(state.u) + 6
    expected = light * ndimage.correlate(
        (f + 6) / ndimage.convolve(light, kernel, mode="wrap"), kernel, mode="wrap"
    )
    np.testing.assert_allclose(nlrd.step(model, problem, state).u + 6, expected, rtol=1e-6)


@pytest.mark.slow
def test_a_plane_at_a_time_gives_the_same(monkeypatch, rng):
    model, f = SteeredLight.untrained(3, steps=2, width=8, finest=0), rng.poisson(50, (8, 12, 12))
    problem, state = nlrd.init(model, f, kernels.gaussian(1, 5, ndim=3), noise=7)
    whole = jax.jit(lambda: nlrd.step(model, problem, state).u)()
    monkeypatch.setattr(steered_light, "_AT_ONCE", 0)
    np.testing.assert_allclose(jax.jit(lambda: nlrd.step(model, problem, state).u)(), whole, rtol=1e-4)


def test_stars_sharpen_and_keep_their_flux_and_their_places():
    result = nlrd.restore(FIELD.frame, FIELD.psf)
    errors, rises, shifts = FIELD.measures(result)
    assert np.array_equal(result, nlrd.restore(FIELD.frame, FIELD.psf, model="sky"))
    assert FIELD.false_stars(result) == 0 and result.min() > SKY - 3 * NOISE
    assert rises.min() > 1 and np.median(rises) > 3
    assert np.abs(errors[FIELD.heights > 100]).max() < 0.03 and np.median(shifts[FIELD.heights > 100]) < 0.05


@pytest.mark.slow
def test_apply_and_tiles_agree_on_stars():
    capture = nlrd.estimate_capture(FIELD.frame, FIELD.psf)
    whole = nlrd.restore(FIELD.frame, capture)
    for other in (
        jax.jit(nlrd.apply)(nlrd.load("fast"), FIELD.frame, capture),
        nlrd.restore(FIELD.frame, capture, tile=64),
    ):
        np.testing.assert_allclose(other, whole, rtol=0.02, atol=NOISE / 2)


@pytest.mark.slow
def test_a_blur_that_varies_is_undone():
    lens = physics.Varying(np.broadcast_to(FIELD.psf, (2, 2, *FIELD.psf.shape)))
    errors, rises, _ = FIELD.measures(nlrd.restore(FIELD.frame, lens, model="sky"))
    assert np.median(rises) > 3 and np.abs(errors[FIELD.heights > 100]).max() < 0.03


def test_the_resolution_is_the_stated_one_and_goes_into_the_header(run):
    fits.writeto("a.fits", FIELD.frame)
    np.save("psf.npy", FIELD.psf)
    for words, wanted in (((), 1.9), (("--resolution", 2.8), 2.8)):
        code, said, _ = run("restore", "a.fits", "-k", "psf.npy", "--overwrite", *words)
        result, header = fits.getdata("a.restored.fits", header=True)
        assert code == 0 and f"now {wanted} pixels wide" in said and "model 'sky'" in said
        assert header["NLRDFWHM"] == wanted and width(result) == pytest.approx(wanted, rel=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resolution": 1}, "1.9 or more"),
        ({"resolution": "fine"}, "in pixels"),
        ({"resolution": 3, "model": "tv"}, "only 'sky'"),
    ],
)
def test_a_resolution_that_cannot_be_had_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        nlrd.restore(FIELD.frame, FIELD.psf, **options)


def test_a_night_with_lamps_is_no_field_of_stars(photo):
    night = 0.2 * photo
    night[20::40, 20::40] = 8000
    f = nlrd.degrade(night, FIELD.psf, noise=1, boundary="open").clip(0, 255)
    assert "dark background" not in str(nlrd.estimate_capture(f, FIELD.psf))
    assert "dark background" in str(nlrd.estimate_capture(FIELD.frame, FIELD.psf))


@pytest.mark.slow
def test_a_stack_comes_back_better_than_by_richardson_and_lucy(rng):
    kernel = kernels.widefield(1.3, 0.52, 1.515, (0.25, 0.09), (15, 21, 21))
    bodies = ndimage.gaussian_filter(rng.normal(size=(24, 56, 56)), (2, 4, 4), mode="wrap")
    clean = 150 * ndimage.gaussian_filter(1.0 * (bodies > bodies.std()), 0.7)
    f = 100.0 + rng.poisson(ndimage.convolve(clean, kernel, mode="wrap")) + rng.normal(0, 2, clean.shape)
    result = nlrd.restore(f, kernel)
    assert np.array_equal(result, nlrd.restore(f, kernel, model="stack"))
    rivals = [f, *(richardson_lucy(f, kernel, iterations, 94) for iterations in (5, 10, 20, 40))]
    assert nlrd.psnr(result - 100, clean) > max(nlrd.psnr(x - 100, clean) for x in rivals) + 1.5


@pytest.mark.slow
def test_bright_beads_under_a_wide_haze_come_back_equally_bright(rng):
    kernel, clean = kernels.widefield(1.4, 0.52, 1.515, (0.16, 0.13), (23, 49, 49)), np.zeros((24, 56, 56))
    places = [(6 + 3 * i, 12 + 8 * i, 40 - 6 * i) for i in range(5)]
    for z, y, x in places:
        clean[z : z + 2, y : y + 2, x : x + 2] = 3e5
    result = nlrd.restore(10.0 + rng.poisson(signal.fftconvolve(clean, kernel, "same").clip(0)), kernel)
    light = np.array([result[z - 1 : z + 3, y - 1 : y + 3, x - 1 : x + 3].sum() for z, y, x in places])
    np.testing.assert_allclose(light, 8 * 3e5, rtol=0.1)
