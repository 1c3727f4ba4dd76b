"""Lights that far outshine full scale."""

import dataclasses

import numpy as np
import pytest
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax import kernels
from nlrd_jax._apply.policy import chosen
from nlrd_jax._estimate.lamps import would_ring
from nlrd_jax._screening.glare import find_glare
from nlrd_jax.restoration import _job
from nlrd_jax.restoration._ripples import without_ripples

SHAKE = kernels.shake(15, seed=4)


def street(kernel, rng, glow=9000):
    light = 0.4 * nlrd.samples.load("camera")[60:316, 130:386]
    light[40::60, 40::60] = light[41::60, 40::60] = glow
    return light, rng.normal(ndimage.convolve(light, kernel), 1.5).round().clip(0, 255)


def softened(kernel):
    return ndimage.gaussian_filter(np.pad(kernel, 2), 0.7)


@pytest.mark.parametrize(
    "kernel", [SHAKE, kernels.shake(21, seed=2), kernels.motion(15, 30), kernels.disk(3)]
)
@pytest.mark.parametrize("glow", [9e3, 3e5])
def test_lamps_tell_the_true_kernel_from_one_that_is_too_wide(kernel, glow, rng):
    samples, scale = [street(kernel, rng, glow)[1][None]], np.full(1, 255.0)
    exact, rough = (would_ring(samples, np.zeros(1), scale, scale, k) for k in (kernel, softened(kernel)))
    assert rough and not exact


def test_lamps_are_deblurred_only_by_a_kernel_that_explains_them(rng):
    light, f = street(SHAKE, rng)
    exact, rough = (
        nlrd.estimate_capture(f, kernel, trust_kernel=True) for kernel in (SHAKE, softened(SHAKE))
    )
    deblurred = nlrd.restore(f, dataclasses.replace(rough, characters=exact.characters))
    dark_rings = [np.mean(u < light.clip(0, 255) - 30) for u in (nlrd.restore(f, rough), deblurred)]
    assert dark_rings[0] < 0.7 * dark_rings[1]


def test_eroded_lamps_are_not_checked_against_the_data(rng, monkeypatch):
    _, f = street(SHAKE, rng)
    checked = []
    monkeypatch.setattr(_job, "warn_of_misfit", lambda result, data, capture: checked.append(data[0]))
    nlrd.restore(f, nlrd.estimate_capture(f, softened(SHAKE), trust_kernel=True))
    assert np.isnan(checked[0][f == 255]).mean() > 0.9 and np.isfinite(checked[0]).mean() > 0.5


def test_a_rough_kernel_goes_to_the_model_that_forgives_it(rng):
    _, f = street(SHAKE, rng)
    exact, rough = (nlrd.estimate_capture(f, x, trust_kernel=True) for x in (SHAKE, softened(SHAKE)))
    fast, balanced, shake = map(nlrd.load, ("fast", "balanced", "shake"))
    np.testing.assert_array_equal(chosen(balanced, rough).read, shake.read)
    assert chosen(balanced, exact) is balanced and chosen(fast, rough) is fast


def test_ripples_over_smooth_ground_go_and_real_detail_stays(rng):
    clean, kernel = nlrd.samples.load("gravel")[:128, :192].astype(float), kernels.motion(9, 0)
    clean[:, 96:] = 100
    f, rippled = rng.normal(ndimage.convolve(clean, kernel, mode="wrap"), 1), clean.copy()
    rippled[:, 120:170] += 15 * np.sin(2 * np.pi / 9 * np.arange(50))
    (u,) = without_ripples(rippled[None], f[None], kernel, 1.0)
    assert np.std(u[:, 120:170]) < 2 and np.std((u - clean)[:, :90]) < 0.15 * np.std((f - clean)[:, :90])


def test_a_glint_does_not_hide_the_bright_things_around_it():
    gray = np.zeros((1, 128, 128))
    gray[:, 20:80, 20:80], gray[:, 30:33, 30:33] = 210, 255
    hidden = find_glare(gray, gray == 255, SHAKE, np.zeros(1), np.full(1, 255)).hidden
    assert hidden[30:33, 30:33].all() and hidden.sum() < 200
