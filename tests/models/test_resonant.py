import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import nlrd_jax as nlrd
from nlrd_jax._numerics.frames import Frame
from nlrd_jax.models import Resonant, Steered

KERNEL = np.array([[0.1, 0.3, 0], [0.2, 0.05, 0.1], [0.15, 0.1, 0]])


@pytest.mark.quick(1)
@pytest.mark.parametrize("frame", [Frame(8, 4), Frame(8, 2)])
@pytest.mark.parametrize("shape", [(16, 24), (13, 19)])
def test_the_frame_is_windowed_spectra_and_inverts(frame, shape, rng, float64):
    x = rng.normal(size=shape)
    spectra = frame.analyse(x)
    assert_allclose(frame.synthesise(spectra, shape), x, atol=1e-12)
    if shape == (16, 24):
        sine = np.sin(np.pi * (np.arange(8) + 0.5) / 8)
        piece = np.roll(x, (-frame.stride, -5 * frame.stride), (0, 1))[:8, :8] * np.outer(sine, sine)
        assert_allclose(spectra[1, 5], np.fft.rfft2(piece) / 4, atol=1e-12)


@pytest.mark.slow
def test_best_gains_on_a_weave_over_its_local_part(rng):
    y, x = np.indices((128, 128)) * 2 * np.pi / 128
    clean, best = 128 + 9 * np.sin(31 * x + 7 * y) + 9 * np.sin(5 * x - 27 * y), nlrd.load("best")
    local = Steered(**{name: getattr(best, name) for name in (*Steered.ranges, *Steered.settings)})
    f = nlrd.degrade(clean, kernel := nlrd.kernels.disk(3))
    ours, without = (nlrd.psnr(nlrd.solve(model, f, kernel).u, clean) for model in (best, local))
    assert ours > without + 1


@pytest.mark.quick(1)
@pytest.mark.parametrize("shape", [(12, 16), (9, 14)])
def test_both_ways_is_the_mean_of_a_step_and_its_turned_twin(shape, rng):
    model, f = nlrd.load("fast").replace(steps=1), rng.uniform(20, 255, shape)

    def turned(x):
        return x[np.ix_(*((-np.arange(n) - 1 + (1 - n) % 4) % n for n in shape))]

    def solved(model, f, kernel):
        return np.asarray(nlrd.solve(model, f, kernel).u)

    one, other = solved(model, f, KERNEL), turned(solved(model, turned(f), KERNEL[::-1, ::-1]))
    assert np.abs(one - other).max() > 1
    assert_allclose(solved(model.replace(both_ways=True), f, KERNEL), (one + other) / 2, atol=0.02)


@pytest.mark.slow
def test_it_differentiates_and_survives_a_file(rng, float64, tmp_path):
    nlrd.save(Resonant.around(nlrd.load("fast"), frames=(8, 4), hidden=4), tmp_path / "model.npz")
    f, model = rng.uniform(20, 255, (9, 12)), nlrd.load(tmp_path / "model.npz")

    @jax.jit
    def spread(weights, kernel):
        return jnp.var(nlrd.solve(model.replace(wave_out=weights), f, kernel, boundary="open").u)

    check_grads(spread, (model.wave_out.astype(float), KERNEL), order=1, eps=1e-7, rtol=1e-3)
