import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nlrd_jax as nlrd
from nlrd_jax._apply import pipeline
from nlrd_jax._estimate import statistics
from nlrd_jax._estimate.request import make_request
from nlrd_jax._estimate.statistics import gather

KERNEL = nlrd.kernels.disk(2)


@pytest.fixture
def weighed(monkeypatch):
    """The number of pixels in each plane that is searched for outliers."""
    sizes, find = [], pipeline.find_outliers
    for caller in pipeline, statistics:
        monkeypatch.setattr(caller, "find_outliers", lambda *x: sizes.append(x[0].size) or find(*x))
    return sizes


@given(st.integers(1, 90), st.integers(1, 300), st.sampled_from([0, 0.5, 0.999, 1]), st.integers(0, 99))
def test_the_two_greatest_levels_are_counted(side, levels, missing, seed):
    rng = np.random.default_rng(seed)
    band = np.minimum(rng.geometric(0.3, (side, side)), levels).astype(float)
    band[rng.uniform(size=band.shape) < missing] = np.nan
    values, counts = np.unique(band[np.isfinite(band)], return_counts=True)
    assert gather(make_request(band.shape, 1, None, {"find_defects": False}), band[None]).top == [
        dict(zip(values[-2:], counts[-2:], strict=True))
    ]


def test_a_picture_of_one_tile_is_searched_once(weighed):
    clean = nlrd.samples.load("camera")[60:220, 180:340]
    f = nlrd.degrade(clean, KERNEL, boundary="open")
    f[50, 60] = 5000
    assert abs(nlrd.restore(f, KERNEL)[50, 60] - clean[50, 60]) < 40 and len(weighed) == 1


def test_a_large_picture_is_measured_past_its_defects_without_searching_it_all(weighed, rng):
    clean = np.pad(nlrd.samples.load("camera"), (0, 1536), "reflect")
    f = nlrd.degrade(clean, KERNEL, noise=3).round().clip(0, 255).astype(np.uint8)
    f[rng.uniform(size=f.shape) < 0.002] = 255
    assert nlrd.estimate_capture(f, KERNEL).noise[0].read == pytest.approx(3, rel=0.15)
    assert sum(weighed) < 0.6 * f.size


@pytest.mark.slow
def test_a_wild_pixel_does_not_stretch_the_range_of_a_large_picture():
    f = nlrd.degrade(np.pad(nlrd.samples.load("camera"), (0, 1536), "reflect")[:1024], KERNEL)
    f[700, 900] = 3000
    assert nlrd.estimate_capture(f, KERNEL).levels.high[0] < 300
