import imagecodecs
import numpy as np
import pytest
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax.physics import _spectra

KERNEL = nlrd.kernels.disk(3)
CLEAN = nlrd.samples.load("camera")[:256, 128:384]


@pytest.mark.parametrize("kernel", [KERNEL, nlrd.kernels.motion(20, 60)])
@pytest.mark.parametrize("noise", [0.5, 3, 40])
def test_accuracy(kernel, noise):
    assert nlrd.estimate_noise(nlrd.degrade(CLEAN, kernel, noise=noise)) == pytest.approx(noise, rel=0.06)


def test_gaps_and_constant_areas_are_left_out(rng):
    f = nlrd.degrade(CLEAN, KERNEL)
    f[:150], f[:, :40] = 0, np.nan
    assert nlrd.estimate_noise(f) == pytest.approx(3, rel=0.06)
    assert nlrd.estimate_noise(f, mask=rng.uniform(size=f.shape) > 0.3) == pytest.approx(3, rel=0.25)


def test_rounding_counts_as_noise():
    assert nlrd.estimate_noise(np.round(nlrd.degrade(CLEAN, KERNEL, noise=0))) == pytest.approx(
        12**-0.5, rel=0.15
    )


def test_noiseless_input_restores_well():
    f = nlrd.degrade(CLEAN, KERNEL, noise=0, boundary="open")
    assert nlrd.psnr(nlrd.restore(f, KERNEL), CLEAN) > nlrd.psnr(f, CLEAN) + 10


@pytest.mark.parametrize("quality", [60, 90])
def test_jpeg_is_restored_nearly_as_well_as_with_the_best_setting(quality):
    f = np.clip(np.round(nlrd.degrade(CLEAN, KERNEL, boundary="open")), 0, 255).astype(np.uint8)
    f = imagecodecs.jpeg8_decode(imagecodecs.jpeg8_encode(f, level=quality))[3:, 5:]
    guessed, *given = (
        nlrd.psnr(nlrd.restore(f, KERNEL, noise=noise), CLEAN[3:, 5:]) for noise in (None, 2, 3, 4.5, 6)
    )
    assert guessed > max(given) - 0.5


@pytest.mark.parametrize("side", [48, 64, 80, 96])
def test_the_noise_of_a_small_picture_is_found(side):
    f = nlrd.degrade(CLEAN[100 : 100 + side, 72 : 72 + side], KERNEL, noise=4, boundary="open")
    assert nlrd.estimate_capture(f, KERNEL).noise[0].variance(120) ** 0.5 == pytest.approx(4, rel=0.2)


def test_fine_texture_under_a_slight_blur_is_neither_noise_nor_defects(rng):
    ground, kernel = 8.0 * nlrd.samples.load("gravel")[:224:2, :224:2], nlrd.kernels.from_mtf(0.3)
    ground[:, 70:] = np.linspace(400, 1400, 112)[:, None] + (ground[:, 70:] - 1000) / 30
    ground[*rng.integers(5, 65, (2, 12))] += 900
    f = nlrd.degrade(ground, kernel, noise=6, boundary="open")
    found = nlrd.inspect(f, kernel)
    assert found.capture.noise[0].variance(np.median(f)) < 15**2 and np.all(found.weights == 1)
    assert np.std(found.image - ground) < 0.4 * np.std(f - ground)


def grain(shape, widths, rng):
    """Noise of unit variance that a Gaussian has smoothed, with a little that is white."""
    smooth = ndimage.gaussian_filter(rng.standard_normal(shape), widths, mode="wrap")
    return 0.95 * smooth / smooth.std() + 0.312 * rng.standard_normal(shape)


def neighbours(noise):
    """The correlation of adjacent pixels along each axis."""
    lags = np.fft.ifftn(_spectra.normalised(noise.spectrum, noise.spectrum.shape)).real
    return [lags[*row] for row in np.eye(lags.ndim, dtype=int)]


def correlations(x):
    return [np.mean(x * np.roll(x, 1, axis)) / np.mean(x**2) for axis in range(x.ndim)]


@pytest.mark.parametrize("widths", [(0, 0), (0.8, 0.8), (0, 1.2), (1.2, 0.5)])
def test_one_image_shows_the_level_and_the_correlation_along_each_axis(widths, rng):
    added = 8 * grain(CLEAN.shape, widths, rng)
    noise = nlrd.measure_noise(CLEAN + added)
    assert noise.variance(CLEAN.mean()) ** 0.5 == pytest.approx(8, rel=0.15)
    np.testing.assert_allclose(neighbours(noise), correlations(added), atol=0.12)


@pytest.mark.parametrize("widths", [(1.0,), (0, 1.0), (1.0, 0, 0.6)])
def test_two_shots_show_the_noise_under_any_texture(widths, rng):
    shape = {1: (60_000,), 2: (256, 256), 3: (40, 48, 48)}[len(widths)]
    scene = ndimage.gaussian_filter(rng.standard_normal(shape), 4)
    scene = 100 * np.exp(scene / scene.std() / 2) * rng.uniform(0.8, 1.2, shape)
    first, second = (grain(shape, widths, rng) for _ in range(2))
    noise = nlrd.measure_noise(*(scene + np.sqrt(30 + 2 * scene) * x for x in (first, second)))
    np.testing.assert_allclose([noise.variance(x) for x in (60, 200)], [150, 430], rtol=0.12)
    np.testing.assert_allclose(neighbours(noise), correlations(first), atol=0.08)


@pytest.mark.parametrize(
    ("second", "message"), [(CLEAN[1:], "two of one shape"), (CLEAN, "are equal"), (np.nan * CLEAN, "gaps")]
)
def test_two_shots_that_show_no_noise_are_refused(second, message):
    with pytest.raises(ValueError, match=message):
        nlrd.measure_noise(CLEAN, second)


@pytest.mark.parametrize("mark", ["bar", "margin"])
def test_a_part_without_noise_does_not_lower_the_estimate(mark, rng):
    f = np.round(0.6 * CLEAN + 50 + 12 * grain(CLEAN.shape, 0.5, rng))
    rows, columns = np.indices(f.shape)
    if mark == "bar":
        f[200:] = 255 * ((rows % 19 < 9) & (rng.uniform(size=256) < 0.3) & (columns % 50 < 35))[200:]
    else:
        f[rows + columns / 2 < 130] = 0
    noise = nlrd.estimate_capture(f, None).noise[0]
    assert noise.variance(120) ** 0.5 == pytest.approx(12, rel=0.15)


def test_crowded_stars_are_not_noise_and_the_faint_ones_survive(rng):
    sky, kernel, places = np.zeros((192, 192)), nlrd.kernels.gaussian(1.3), rng.integers(4, 188, (2, 700))
    sky[*places] = 10 / kernel.max() * np.r_[np.full(200, 5.0), np.geomspace(3, 300, 500)]
    f = nlrd.degrade(sky, kernel, noise=10) + 200
    found = nlrd.inspect(f, kernel)
    assert found.capture.noise[0].variance(200) ** 0.5 == pytest.approx(10, rel=0.2)
    faint = ndimage.uniform_filter(found.image - 200, 3)[*places[:, :200]]
    assert np.mean(faint > 20) > 0.95
