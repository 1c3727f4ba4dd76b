import numpy as np
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax._apply.completion import completed

KERNEL = nlrd.kernels.disk(3)


def test_a_gap_in_one_band_is_guessed_better_than_by_the_nearest_pixel(photo):
    gaps = np.zeros(photo.shape, bool)
    for top, left in [(0, 0), (35, 90), (60, 50), (109, 30)]:
        gaps[top : top + 3, left : left + 3] = True
    blurred, noisy = (np.float32(nlrd.degrade(photo, KERNEL, noise=noise)) for noise in (0, 1))
    seen = np.stack([~gaps, np.ones_like(gaps)])
    guessed, whole = completed(noisy * seen, seen, np.zeros_like(seen), KERNEL, np.float32(1))
    nearest = blurred[*ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)]
    assert np.linalg.norm((guessed - blurred)[gaps]) < np.linalg.norm((nearest - blurred)[gaps]) / 2
    assert np.array_equal(guessed[~gaps], noisy[~gaps]) and np.array_equal(whole, noisy)
