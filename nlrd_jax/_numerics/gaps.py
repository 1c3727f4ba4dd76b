"""Filling the gaps of a NumPy array, so that it can be filtered."""

import numpy as np
from scipy import ndimage

from nlrd_jax._numerics.shapes import Plane


def without_gaps(image: Plane) -> Plane:
    """The image, with the nearest value in each gap."""
    gaps = np.isnan(image)
    if not gaps.any() or gaps.all():
        return np.nan_to_num(image)
    return image[tuple(ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True))]
