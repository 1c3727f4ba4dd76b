import dask.array as da
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from astropy.nddata import CCDData
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose
from PIL import Image as Pillow

import nlrd_jax as nlrd

KERNEL = nlrd.kernels.gaussian(1)
F = nlrd.degrade(nlrd.samples.load("camera")[100:140, 200:250], KERNEL).round().clip(1, 255).astype("f4")
BAD = np.tri(*F.shape, -30, bool)


def restore(image, **options):
    return nlrd.restore(image, KERNEL, model="tikhonov", find_defects=False, **options)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_data_array_comes_back_as_one(lazy):
    attributes = {"units": "K", "_FillValue": -7}
    source = xr.DataArray(
        np.where(BAD, -7, F), {"y": np.arange(40), "x": np.arange(50) / 2}, name="a", attrs=attributes
    )
    result = restore(source.chunk() if lazy else source, mask=(source < 250).T)
    assert isinstance(result.data, da.Array) == lazy
    xr.testing.assert_allclose(result, source.copy(data=restore(F, mask=~BAD & (F < 250))), atol=1e-3)
    assert (result.name, result.attrs) == ("a", attributes)


@pytest.mark.parametrize("wrap", [lambda x: CCDData(x, unit="adu", mask=BAD), lambda x: Masked(x, BAD)])
def test_the_masks_of_astropy_are_gaps(wrap):
    assert_allclose(restore(wrap(np.where(BAD, 999, F))), restore(F, mask=~BAD), atol=1e-3)


def test_pillow_images_are_read_as_shown():
    colour = Pillow.fromarray(np.dstack([F, F / 2, F[::-1]]).astype("u1"))
    assert_allclose(
        restore(colour.quantize()), restore(np.array(colour.quantize().convert("RGB")), channel_axis=-1)
    )
    result = restore(Pillow.fromarray(np.dstack([F, 200 * ~BAD]).astype("u1")))
    assert_allclose(result, np.dstack([restore(F, mask=~BAD), 200 * ~BAD]), atol=1e-3)


@pytest.mark.parametrize("dtype", [">f4", ">i2", np.longdouble, jnp.bfloat16, np.float16])
def test_every_real_type(dtype):
    assert_allclose(restore(F.astype(dtype)), restore(F), atol=1e-3)
    solved = [nlrd.solve(nlrd.NLRD(), x, KERNEL.astype(">f8"), steps=2).u for x in (F.astype(dtype), F)]
    assert_allclose(*solved, atol=1e-3)
    assert nlrd.psnr(F.astype(dtype), F + 1) == pytest.approx(20 * np.log10(255), abs=1e-3)


def test_torch_tensors():
    torch = pytest.importorskip("torch")
    for tensor in (torch.tensor(F, requires_grad=True), torch.tensor(F).bfloat16()):
        assert_allclose(restore(tensor), restore(F), atol=1e-3)
