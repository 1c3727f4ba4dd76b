import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax._apply.patches import Patches
from nlrd_jax._apply.screening import screen
from nlrd_jax.physics._borders import padded, standard_grid
from nlrd_jax.physics._convolution import Convolution


def seen_in_corner(shape, margin):
    return padded(np.ones(shape, bool), tuple(n + margin for n in shape))


@given(st.integers(24, 900), st.integers(24, 900), st.integers(0, 200), st.integers(1, 70))
def test_every_seen_pixel_comes_back_exactly(height, width, margin, kernel):
    seen = seen_in_corner((height, width), margin)
    values = np.random.default_rng(0).integers(0, 256, (2, *seen.shape)).astype(np.float32) * seen
    np.testing.assert_array_equal(Patches.of(seen, (kernel, 3)).map(lambda x: x, 2, seen, values), values)


@pytest.mark.parametrize("shape", [(281, 300), (100, 700), (513, 497)])
def test_no_seam_shows_in_a_local_filter(shape, rng):
    seen = seen_in_corner(shape, 20)
    values = (rng.normal(size=seen.shape) * seen).astype(np.float32)
    (found,) = Patches.of(seen, (9, 9)).map(
        lambda x: ndimage.uniform_filter(x, 17, mode="wrap")[None], 1, seen, values
    )
    np.testing.assert_allclose(
        found[seen], ndimage.uniform_filter(values, 17, mode="constant")[seen], atol=1e-6
    )


def test_patches_with_nothing_wanted_are_skipped_and_jax_cuts_as_numpy_does(rng):
    seen = seen_in_corner((530, 700), 300)
    values, wanted = rng.uniform(1, 2, seen.shape).astype(np.float32) * seen, np.zeros_like(seen)
    wanted[10, 10] = wanted[500, 690] = True

    def shifted_by_mean(seen, wanted, values):
        return Patches.of(seen, (7, 7)).map(lambda x: (x + x.mean())[None], 1, wanted, values)[0]

    found = shifted_by_mean(seen, wanted, values)
    assert found[:150, :150].all() and found[450:530, 600:700].all() and not found[400:, :300].any()
    np.testing.assert_allclose(jax.jit(shifted_by_mean)(seen, wanted, values), found, atol=1e-4)
    slopes = jax.grad(
        lambda x: Patches.of(jnp.asarray(seen), (7, 7)).map(lambda y: y[None], 1, seen, x).sum()
    )(values)
    np.testing.assert_array_equal(np.asarray(slopes)[seen], 1)


def test_a_new_shape_compiles_nothing_and_its_seams_hide_no_hot_pixel(compilations):
    kernel = nlrd.kernels.disk(3)
    blurred = ndimage.convolve(np.tile(nlrd.samples.load("camera"), (1, 2)) * 0.7, kernel)
    blurred += np.random.default_rng(0).normal(0, 2, blurred.shape)
    for shape in ((300, 420), (500, 610)):
        compilations.clear()
        image, hot = blurred[: shape[0], : shape[1]].copy(), np.zeros(shape, bool)
        # These slant, and so cross each seam at every distance from it.
        for row in range(10, shape[0] - 10, 15):
            hot[row, 5 + row % 31 :: 31] = True
        image[hot] += 90
        found = screen(padded(image[None], standard_grid(shape, kernel.shape), np.nan), Convolution(kernel))
        is_out = found.weights[0, : shape[0], : shape[1]] < 0.1
        assert is_out[hot].all() and is_out[~hot].mean() < 1e-3
    assert not compilations


@pytest.mark.parametrize("kernel", [60, 150, 300])
def test_patches_for_a_wide_kernel_are_no_larger_than_the_plane(kernel):
    seen = np.ones((600, 2000), bool)
    assert np.prod(Patches.of(seen, (kernel, kernel)).grid) <= seen.size
