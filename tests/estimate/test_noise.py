import imagecodecs
import numpy as np
import pytest
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax._estimate.noise.white import blocking_variance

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


def test_an_enlargement_is_not_taken_for_jpeg():
    f = ndimage.zoom(nlrd.degrade(CLEAN[:128, :128], KERNEL), 2, mode="reflect", grid_mode=True)
    assert blocking_variance([f]) == 0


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
