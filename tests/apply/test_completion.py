import numpy as np
import pytest
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax._apply import completion

KERNEL = nlrd.kernels.disk(3)
CLEAN = nlrd.samples.load("camera")


def guesses(gaps):
    blurred = nlrd.degrade(CLEAN, KERNEL, noise=0)
    band, clipped = np.where(gaps, np.nan, nlrd.degrade(CLEAN, KERNEL, noise=1)), np.zeros_like(gaps)
    patched = completion._guess_in_patches(band, clipped, gaps, KERNEL, 1.0)
    return blurred, completion._guess(band, clipped, KERNEL, 1.0), patched


def test_patches_guess_as_the_whole_band_does_and_beat_the_nearest_pixel():
    gaps = np.zeros(CLEAN.shape, bool)
    for top, left in [(0, 0), (95, 190), (140, 250), (509, 300)]:
        gaps[top : top + 3, left : left + 3] = True
    blurred, whole, patched = guesses(gaps)
    nearest = blurred[*ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)]
    assert np.abs(patched - whole)[gaps].max() < 1
    assert np.linalg.norm((patched - blurred)[gaps]) < np.linalg.norm((nearest - blurred)[gaps]) / 2


@pytest.mark.parametrize("region", [np.s_[::40, ::40], np.s_[100:160, 100:160]])
def test_many_gaps_or_a_wide_one_take_the_whole_band(region):
    gaps = np.zeros(CLEAN.shape, bool)
    gaps[region] = True
    assert guesses(gaps)[2] is None
