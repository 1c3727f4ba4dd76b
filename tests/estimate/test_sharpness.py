import numpy as np
import pytest

import nlrd_jax as nlrd
from nlrd_jax import kernels
from nlrd_jax._estimate.blind import search
from nlrd_jax._estimate.blind.areas import Picture
from nlrd_jax._estimate.blind.choice import Scorer
from nlrd_jax._estimate.blind.sharpness import is_sharp

STREAKS = [kernels.motion(4, angle) for angle in (0, 20, 90, 135)]
DOUBLE_IMAGE = np.zeros((5, 9))
DOUBLE_IMAGE[0, 0] = DOUBLE_IMAGE[-1, -1] = 0.5


def grass(kernel):
    return np.asarray(nlrd.degrade(nlrd.samples.load("grass")[:128, :128], kernel, noise=1, boundary="open"))


def test_no_kernel_is_sought_in_a_plainly_sharp_picture(monkeypatch):
    monkeypatch.setattr(search, "_free_form", lambda *_: pytest.fail("it searched"))
    np.testing.assert_array_equal(nlrd.estimate_kernel(grass(None)), [[1]])


@pytest.mark.parametrize("kernel", [*STREAKS, kernels.shake(21), kernels.gaussian(0.8), DOUBLE_IMAGE])
def test_no_blurred_picture_passes_for_sharp(kernel):
    bands = grass(kernel)[None]
    assert not is_sharp(Scorer(Picture(lambda window: bands[:, *window], bands.shape[1:])))
