import warnings

import numpy as np
import pytest

import nlrd_jax as nlrd

KERNEL = nlrd.kernels.disk(2)


def test_a_result_that_fits_worse_than_the_input_is_warned_of(photo):
    f = nlrd.degrade(photo, KERNEL, noise=1, boundary="open")
    with pytest.warns(nlrd.KernelWarning, match="fits the data worse.*kernel or the noise"):
        nlrd.restore(f, KERNEL, model=nlrd.models.Tikhonov(lam=0.01, tau=50, reference_noise=None))


@pytest.mark.parametrize(
    ("kernel", "noise"), [(KERNEL, 1), (KERNEL, 20), (None, 10), (np.ones((2, 4)) / 8, 2)]
)
def test_a_sound_result_is_not(kernel, noise, photo):
    f = nlrd.degrade(photo, kernel, noise=noise, boundary="open")
    f[30:40, 30:40] = np.nan
    with warnings.catch_warnings(action="error"):
        assert nlrd.psnr(nlrd.restore(f, kernel), photo) > nlrd.psnr(np.where(np.isnan(f), photo, f), photo)
