import dask.array as da
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from scipy import ndimage
from skimage import data, transform

import nlrd_jax as nlrd
from nlrd_jax import kernels, physics

LENS = physics.Varying([[kernels.gaussian(sigma) for sigma in np.linspace(0.8, 2.5, 4)]])
HALF = physics.Downsample(kernels.gaussian(1.0), 2)


def test_each_channel_is_restored_as_it_would_be_alone(photo):
    clean, blurs = np.dstack([photo, photo.T]), [kernels.disk(2), kernels.gaussian(1.6)]
    f = nlrd.degrade(clean, physics.PerChannel(blurs), boundary="open", channel_axis=-1)
    together = nlrd.restore(f, physics.PerChannel(blurs), channel_axis=-1)
    for band, kernel in enumerate(blurs):
        np.testing.assert_allclose(together[..., band], nlrd.restore(f[..., band], kernel), atol=0.05)


def test_a_varying_blur_beats_its_mean(photo):
    f = nlrd.degrade(photo, LENS, noise=2, boundary="open")
    mean = nlrd.restore(f, LENS.kernels.mean((0, 1)))
    assert nlrd.psnr(nlrd.restore(f, LENS), photo) > nlrd.psnr(mean, photo) + 1.5


def test_enlarging_beats_bicubic_and_moves_the_coordinates(photo):
    small = nlrd.degrade(photo, HALF, noise=2, boundary="open")
    bicubic = ndimage.map_coordinates(small, np.indices(photo.shape) / 2, mode="nearest")
    places = {"y": 100 - 30.0 * np.arange(56), "x": 30.0 * np.arange(56)}
    large = nlrd.restore(xarray.DataArray(small, places, ("y", "x")), HALF)
    assert nlrd.psnr(large.values, photo) > nlrd.psnr(bicubic, photo) + 2.5
    np.testing.assert_allclose(large.y, 100 - 15 * np.arange(112))


@pytest.mark.slow
@pytest.mark.parametrize("operator", [LENS, HALF], ids=["varying", "downsample"])
def test_lazy_tiles_agree_with_the_whole(operator):
    clean = np.hstack([nlrd.samples.load("camera")[100:196]] * 2)
    f = nlrd.degrade(clean, operator, noise=2, boundary="open")
    tiled = nlrd.restore(da.from_array(f, 100), operator, tile=96).compute()
    assert nlrd.psnr(tiled, nlrd.restore(f, operator)) > 52


@pytest.mark.slow
def test_colour_and_an_odd_size_are_enlarged_and_learned_from():
    clean = nlrd.samples.load("chelsea", colour=True)[80:175, 130:221]
    small = nlrd.degrade(clean, HALF, noise=2, boundary="open", channel_axis=-1)
    large = nlrd.restore(small, HALF, channel_axis=-1)
    nearest = small.repeat(2, 0).repeat(2, 1)
    assert large.shape == (96, 92, 3)
    assert nlrd.psnr(large[:95, :91], clean) > nlrd.psnr(nearest[:95, :91], clean) + 3
    pair = nlrd.Pair(small, clean, HALF, channel_axis=-1)
    result = nlrd.fit(
        nlrd.NLRD(lam=0.5), [pair], validation=[pair], steps=4, updates=10, crop=48, boundary="open"
    )
    assert result.validation[10] < result.validation[0]


@pytest.mark.slow
def test_the_papers_model_learns_to_beat_filtered_back_projection():
    side, angles = 48, np.linspace(0, 180, 12, endpoint=False)
    pixels = np.eye(side**2).reshape(-1, side, side)
    matrix = jnp.array([transform.radon(pixel, angles, circle=False).ravel() for pixel in pixels])
    scanner = physics.Linear(lambda u: (u.ravel() @ matrix).reshape(-1, len(angles)), (side, side))
    clean = 255 * transform.resize(data.shepp_logan_phantom(), (side, side))
    sinogram, other = nlrd.degrade(clean, scanner, noise=20), 0.8 * np.rot90(clean)
    pair = nlrd.Pair(nlrd.degrade(other, scanner, noise=20, seed=1), other, scanner, noise=20)
    start = nlrd.NLRD(lam=0.1, scheme="stabilised", tau=20)
    model = nlrd.fit(start, [pair], steps=20, updates=15, learning_rate=0.4).model
    projected = nlrd.psnr(transform.iradon(sinogram, angles, side, circle=False).clip(0, 255), clean)
    assert nlrd.psnr(nlrd.restore(sinogram, scanner, model=model, noise=20).clip(0), clean) > projected + 2
    assert nlrd.psnr(nlrd.restore(sinogram, scanner), clean) > projected + 2


@pytest.mark.slow
@pytest.mark.parametrize("operator", [LENS, HALF], ids=["varying", "downsample"])
def test_stars_keep_their_light_and_get_no_dark_ring(operator):
    sky = np.full((96, 96), 100.0)
    sky[20::27, 20::27] += 2e5
    f = nlrd.degrade(sky, operator, noise=nlrd.Noise(3, 1), boundary="open")
    u = nlrd.restore(f, operator)
    assert np.sum(u - 100) == pytest.approx(9 * 2e5, rel=0.05) and u.min() > 30
    if operator is LENS:
        # `sky` makes each star a Gaussian of its stated width, and no sharper.
        assert u.max() == pytest.approx(2e5 / (2 * np.pi * (1.9 / 2.355) ** 2), rel=0.1)
    else:
        assert u.max() > 2 * f.max()


def test_bright_points_in_a_photograph_keep_their_flux(photo):
    scene, kernel = 100 + 3.0 * photo, nlrd.kernels.disk(3)
    scene[20::27, 20::27] += 5e4
    u = nlrd.restore(nlrd.degrade(scene, kernel, noise=nlrd.Noise(3, 1), boundary="open"), kernel)
    assert abs(np.sum(u - scene)) < 0.03 * 16 * 5e4 and np.mean(u < 20) < 0.005
