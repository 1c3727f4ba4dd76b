import numpy as np
from numpy.testing import assert_allclose
from scipy import ndimage

from nlrd_jax._networks import layers


def test_a_residual_block_is_scipys_correlation(rng):
    x, weights = rng.normal(size=(6, 8, 2)), rng.normal(size=(3, 3, 2, 2))
    expected = x.copy()
    for i, o in np.ndindex(2, 2):
        expected[..., o] += ndimage.correlate(x[..., i].clip(0), weights[..., i, o], mode="wrap")
    result = layers.residual_block(np.float32(x), np.float32(weights.reshape(18, 2)))
    assert_allclose(result, expected, atol=1e-4)


def test_upsampling_undoes_downsampling(rng):
    x, identity = np.float32(rng.uniform(size=(6, 8, 2))), np.eye(8, dtype=np.float32)
    assert_allclose(layers.upsample(layers.downsample(x, identity), identity), x)
