"""Noise as detectors give it: correlated, very low, or beside far brighter things."""

import imagecodecs
import numpy as np
import pytest
from scipy import ndimage

import nlrd_jax as nlrd
from tests.estimate.test_noise import grain

CLEAN = nlrd.samples.load("camera")[60:188, 170:298]


def test_correlated_noise_is_removed_better_than_by_any_gaussian_filter(rng):
    clean = ndimage.gaussian_filter(CLEAN, 1)
    f = clean + 12 * grain(clean.shape, (0.6, 1.1), rng)
    best = max(nlrd.psnr(ndimage.gaussian_filter(f, x), clean) for x in (0.7, 1, 1.4, 2))
    assert nlrd.psnr(nlrd.restore(f, None), clean) > best + 0.5


def test_grain_is_neither_stars_nor_outliers(rng):
    sky, kernel = np.zeros((128, 128)), nlrd.kernels.gaussian(1.5)
    sky[*rng.integers((4, 4), (50, 124), (25, 2)).T] = np.geomspace(2e3, 2e5, 25)
    f = 1000 + nlrd.degrade(sky, kernel, noise=0) + 20 * grain(sky.shape, 0.9, rng)
    found = nlrd.inspect(f, kernel)
    false, if_white = (
        ndimage.label(x[64:] > 1060)[1] for x in (found.image, nlrd.restore(f, kernel, noise=20))
    )
    assert false <= 3 and if_white > 10 and np.mean(found.weights < 0.5) < 0.002


@pytest.mark.parametrize("where", [np.s_[4:30, 10:60], np.s_[3:30:7, 5::19]], ids=["window", "specks"])
def test_something_very_bright_does_not_blur_the_rest(where, rng):
    def error(light):
        result = nlrd.restore(rng.poisson(light).astype("f4"), None)
        return np.std((np.sqrt(result) - np.sqrt(light))[48:])

    light = 300 * (CLEAN / 255) ** 2
    brighter = light.copy()
    brighter[where] = 300 * brighter[where] + 3000
    assert error(brighter) < 1.1 * error(light)


def test_less_noise_gives_no_worse_a_result():
    y, x = np.indices((112, 112))
    clean = ndimage.gaussian_filter(40_000 * (1 - np.hypot(y - 50, x - 60) ** 2 / 40**2).clip(0) ** 0.3, 0.8)
    kernel = nlrd.kernels.gaussian(1.3)
    shots = [nlrd.degrade(clean + 500, kernel, noise=noise, boundary="open") for noise in (100, 20, 4, 1)]
    errors = np.array([np.std(nlrd.restore(f, kernel) - clean) for f in shots])
    assert np.all(errors[1:] < 1.05 * errors[:-1]) and errors[0] < np.std(shots[0] - clean) / 2


@pytest.mark.parametrize("quality", [60, 80, 92])
def test_a_jpeg_has_hardly_any_outliers(quality):
    kernel = nlrd.kernels.motion(9, 30)
    f = nlrd.degrade(CLEAN, kernel, noise=1, boundary="open").round().clip(0, 255).astype("u1")
    found = nlrd.inspect(imagecodecs.jpeg8_decode(imagecodecs.jpeg8_encode(f, level=quality)), kernel)
    assert np.mean(found.weights < 0.5) < 0.003 and found.capture.contradicted is None


def test_rejecting_much_of_a_picture_is_not_called_a_good_fit():
    kernel = nlrd.kernels.disk(4)
    f = nlrd.degrade(CLEAN, kernel, noise=1, boundary="open")
    capture = nlrd.estimate_capture(f, kernel)
    f[:, :50] = nlrd.samples.load("gravel")[:128, :50]
    with pytest.warns(nlrd.KernelWarning, match="left out as outliers"):
        found = nlrd.inspect(f, capture)
    assert "the fit is poor" in str(found)


def test_a_saved_capture_keeps_a_stated_spectrum(tmp_path, rng):
    shots = [CLEAN + 9 * grain(CLEAN.shape, (0, 1), rng) for _ in range(2)]
    capture = nlrd.estimate_capture(shots[0], None, noise=(noise := nlrd.measure_noise(*shots)))
    nlrd.save(capture, tmp_path / "capture.npz")
    loaded = nlrd.load(tmp_path / "capture.npz")
    np.testing.assert_allclose(loaded.noise[0].spectrum, noise.spectrum, rtol=1e-6)
    np.testing.assert_array_equal(nlrd.restore(shots[0], loaded), nlrd.restore(shots[0], None, noise=noise))
    assert "spatially correlated" in str(loaded)


def test_quiet_data_under_a_slight_blur_is_fitted_to_within_its_noise():
    clean, kernel = nlrd.samples.load("gravel")[:128, :128] / 20, nlrd.kernels.from_mtf(0.5)
    clean[:40] += 240
    f = nlrd.degrade(clean, kernel, noise=0.1, boundary="open")
    u = nlrd.restore(f, kernel, noise=0.1, find_defects=False, trust_kernel=True)
    assert np.std((ndimage.convolve(u, kernel) - f)[50:-8, 8:-8]) < 0.1
