import numpy as np
import pytest

import nlrd_jax as nlrd
from nlrd_jax import kernels

CLEAN = nlrd.samples.load("gravel")[:64, :64]


@pytest.mark.slow
def test_a_free_form_kernel_is_recovered():
    truth = kernels.shake(9, seed=2)
    found = nlrd.fit_kernel(nlrd.degrade(CLEAN, truth, noise=1), CLEAN, 9, updates=200).kernel
    assert np.linalg.norm(found - truth) < 0.05 * np.linalg.norm(truth)


@pytest.mark.parametrize(
    ("family", "truth", "start", "boundary"),
    [
        (kernels.gaussian, {"sigma": 1.6}, {"sigma": 0.8}, "periodic"),
        (kernels.motion, {"length": 9, "angle": 60}, {"length": 6, "angle": 35}, "open"),
    ],
)
@pytest.mark.slow
def test_a_family_is_recovered(family, truth, start, boundary):
    f = nlrd.degrade(CLEAN, family(**truth), noise=1, boundary=boundary)
    assert nlrd.fit_blur(f, CLEAN, family, start, size=15, boundary=boundary).parameters == pytest.approx(
        truth, rel=0.02
    )
