import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import nlrd_jax as nlrd


@pytest.mark.parametrize("shape", [(40,), (21, 30), (9, 10, 11)])
@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_agreement_with_scikit_image(shape, dtype, rng):
    x = rng.uniform(0, 200, shape).astype(dtype)
    y = (x + rng.uniform(0, 50, shape)).astype(dtype)
    assert_allclose(nlrd.psnr(x, y), peak_signal_noise_ratio(x, y, data_range=255), rtol=1e-5)
    assert_allclose(jax.jit(nlrd.ssim)(x, y), structural_similarity(x, y, data_range=255), rtol=1e-5)


@pytest.mark.parametrize("metric", [nlrd.psnr, nlrd.ssim])
def test_gradients_and_shape_checks(metric, rng, float64):
    check_grads(jax.jit(metric), tuple(rng.uniform(0, 255, (2, 9, 9))), order=1)
    with pytest.raises(ValueError, match="differ"):
        metric(np.zeros((9, 9)), np.zeros((9, 1)))
