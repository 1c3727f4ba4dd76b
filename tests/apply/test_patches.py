import jax
import numpy as np
import pytest
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax._apply.patches import Layout, by_patches
from nlrd_jax._numerics import stencils
from nlrd_jax.physics._borders import padded

GRID = (620, 740)


@pytest.fixture(params=["eager", "traced"])
def run(request):
    return by_patches if request.param == "eager" else jax.jit(by_patches, static_argnums=(0, 1))


def unchanged(x):
    return [x, None]


@pytest.mark.parametrize("kernel", [9, 40])
def test_every_seen_pixel_comes_back_exactly(run, kernel, rng):
    layout = Layout.of(GRID, (kernel, 3))
    for shape in [GRID, *rng.integers(24, GRID, (10, 2))]:
        seen = padded(np.ones(shape, bool), GRID)
        values = rng.integers(0, 256, (1, *GRID)).astype(np.float32) * seen
        found, nothing = run(unchanged, layout, seen, values)
        np.testing.assert_array_equal(found, values)
        assert nothing is None


def smoothed(x):
    return [stencils.box_sum(x[0], 8)[None] / 17**2]


@pytest.mark.parametrize("shape", [(281, 300), (100, 700), (513, 497)])
def test_no_seam_shows_in_a_local_filter(run, shape, rng):
    seen, layout = padded(np.ones(shape, bool), GRID), Layout.of(GRID, (9, 9))
    values = (rng.normal(size=GRID) * seen).astype(np.float32)
    ((found,),) = run(smoothed, layout, seen, values[None])
    expected = ndimage.uniform_filter(values, 17, mode="constant")
    np.testing.assert_allclose(np.asarray(found)[seen], expected[seen], atol=1e-6)


@pytest.mark.slow
def test_seams_hide_no_hot_pixel(rng):
    kernel, hot = nlrd.kernels.disk(3), np.zeros((400, 512), bool)
    image = rng.normal(ndimage.convolve(0.7 * nlrd.samples.load("camera")[:400], kernel), 2)
    # These slant, and so cross each seam at every distance from it.
    for row in range(10, len(hot) - 10, 15):
        hot[row, 5 + row % 31 :: 31] = True
    is_out = nlrd.inspect(image + 90 * hot, kernel, model="tikhonov").weights < 0.1
    assert is_out[hot].all() and is_out[~hot].mean() < 1e-3


@pytest.mark.parametrize("kernel", [60, 150, 300])
def test_patches_for_a_wide_kernel_are_no_larger_than_the_plane(kernel):
    assert np.prod(Layout.of((600, 2000), (kernel, kernel)).grid) <= 600 * 2000
