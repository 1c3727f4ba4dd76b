import jax
import numpy as np
import pytest
from skimage.transform import downscale_local_mean

from nlrd_jax._numerics.arrays import binned, quantiles


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_traced_quantiles_order_every_kind_of_float(dtype, rng):
    values = (rng.normal(size=(3, 106)) * 10.0 ** rng.integers(-30, 30, (3, 106))).astype(dtype)
    values[0, :8] = np.nan, -np.nan, np.nan, -np.nan, np.nan, np.inf, -np.inf, -0.0
    values[1, :5], values[2] = -np.nan, np.nan
    shares = (0, 0.25, 0.5, 1)
    with jax.enable_x64(dtype == "f8"):
        found = np.array(jax.jit(quantiles, static_argnums=1)(values, shares))
    np.testing.assert_array_equal(found[:, :2], np.nanquantile(values[:2], shares, 1, method="lower"))
    assert np.isnan(found[:, 2]).all()


@pytest.mark.parametrize("sides", [(4,), (2, 3), (1, 4, 2)])
def test_binning_gives_the_means_of_blocks(sides, rng):
    x = rng.normal(size=(2, 8, 12))
    expected = downscale_local_mean(x, (1,) * (3 - len(sides)) + sides)
    np.testing.assert_allclose(binned(x, sides), expected, atol=1e-12)
