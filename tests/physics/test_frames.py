"""Several exposures as an operator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax import kernels, physics

BLURS = [kernels.motion(11, angle) for angle in (0, 60, 120)]
BURST, SCENE, INNER = physics.Frames(BLURS), nlrd.samples.load("camera") * 1.0, np.s_[100:164, 200:264]
CLEAN = SCENE[INNER]
FRAMES = nlrd.degrade([ndimage.convolve(SCENE, kernel)[INNER] for kernel in BLURS], None)


def test_its_steady_state_solves_the_normal_equations(float64):
    frames = nlrd.degrade(CLEAN, BURST)
    otfs = np.fft.fft2([np.fft.ifftshift(kernels.embedded(kernel, CLEAN.shape)) for kernel in BLURS])
    line = 4 * np.sin(np.pi * np.fft.fftfreq(64)) ** 2
    normal = 20 * np.sum(abs(otfs) ** 2, 0) + line[:, None] + line
    expected = np.fft.ifft2(20 * np.sum(otfs.conj() * np.fft.fft2(frames), 0) / normal).real
    assert_allclose(nlrd.solve(nlrd.models.Tikhonov(lam=20), frames, BURST, steps=30).u, expected, atol=0.01)


@pytest.mark.quick(1)
@pytest.mark.parametrize("name", ["balanced", "tuned", "tv"])
def test_three_shots_with_open_borders_beat_one(name):
    joint, alone = (
        nlrd.psnr(nlrd.solve(nlrd.load(name), *given, boundary="open").u, CLEAN)
        for given in ((FRAMES, BURST), (FRAMES[0], BLURS[0]))
    )
    assert joint > alone + 1.5


@pytest.mark.slow
def test_the_gradient_with_respect_to_the_kernels_matches_finite_differences(float64, rng):
    @jax.jit
    def loss(stack):
        u = nlrd.solve(nlrd.NLRD(), FRAMES, physics.Frames(stack), steps=3, boundary="open").u
        return jnp.mean((u - CLEAN) ** 2)

    move = 1e-6 * rng.standard_normal(BURST.kernels.shape)
    change = (loss(BURST.kernels + move) - loss(BURST.kernels - move)) / 2
    assert np.sum(jax.grad(loss)(BURST.kernels) * move) == pytest.approx(float(change), rel=1e-3)


@pytest.mark.slow
def test_fit_and_restore_take_it_with_open_borders():
    start = nlrd.NLRD(lam=0.3, steps=6)
    learned = nlrd.fit(start, [nlrd.Pair(FRAMES, CLEAN, BURST)], updates=30, boundary="open").model
    before, after = (nlrd.psnr(nlrd.restore(FRAMES, BURST, model=x), CLEAN) for x in (start, learned))
    assert after > before + 1 > nlrd.psnr(FRAMES[0], CLEAN) + 2
    assert (
        nlrd.psnr(nlrd.restore(FRAMES, BURST), CLEAN)
        > nlrd.psnr(nlrd.restore(FRAMES[0], BLURS[0]), CLEAN) + 1.5
    )


def test_data_of_another_count_is_refused():
    with pytest.raises(ValueError, match="one exposure for each kernel"):
        nlrd.solve(nlrd.NLRD(), FRAMES[:2], BURST)
