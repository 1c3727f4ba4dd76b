"""A capture that is reused holds what belongs to the instrument, and adapts the rest to each frame."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nlrd_jax as nlrd
from nlrd_jax import physics
from tests.capture.test_record import GRAY, KERNEL, shot
from tests.released.captures import stars


@pytest.mark.parametrize("tile", [None, pytest.param(64, marks=pytest.mark.slow)])
@pytest.mark.parametrize("change", [-100, 400])
def test_another_sky_is_kept_with_its_stars(change, tile):
    _, frame, kernel, _ = stars()
    capture = nlrd.estimate_capture(frame, kernel, noise=17)
    first, later = (nlrd.restore(x, capture, tile=tile) for x in (frame, frame + change))
    assert abs(np.median(later) - 300 - change) < 3
    assert_allclose(*(x[8:17, 8:17].sum() - 81 * np.median(x) for x in (later, first)), rtol=0.05)


@pytest.mark.parametrize(("first", "later"), [(0.2, 1), (8, 1)])
def test_another_exposure_is_restored_as_well_as_by_its_own_capture(first, later):
    capture, frame = (
        nlrd.estimate_capture(shot(first * GRAY, KERNEL), KERNEL, noise=2),
        shot(later * GRAY, KERNEL),
    )
    reused, own = nlrd.restore(frame, capture), nlrd.restore(frame, KERNEL, noise=2)
    assert nlrd.psnr(reused, later * GRAY) > nlrd.psnr(own, later * GRAY) - 0.15


def test_a_clipping_level_that_the_frame_exceeds_is_dropped_unless_it_was_stated():
    frame = shot(GRAY, KERNEL)
    capture = nlrd.estimate_capture(frame.clip(max=150), KERNEL)
    with pytest.warns(UserWarning, match="exceeds the capture's clipping level of 150"):
        result = nlrd.restore(frame, capture)
    assert_array_equal(result, nlrd.restore(frame, capture.replace(saturation=np.inf)))
    assert np.abs(result - nlrd.restore(frame, capture.replace(saturation=149))).max() > 5


def test_an_inferred_floor_does_not_cut_off_a_frame_with_negative_values():
    frame = shot(GRAY, KERNEL)
    capture = nlrd.estimate_capture(frame + 10, KERNEL)
    assert nlrd.restore(frame - 100, capture).mean() == pytest.approx(frame.mean() - 100, abs=0.5)
    assert nlrd.restore(frame - 100, capture, nonnegative=True).min() == 0


@pytest.mark.parametrize("tile", [None, pytest.param(64, marks=pytest.mark.slow)])
def test_a_focus_map_serves_its_own_view_alone(tile, tmp_path):
    tilt = physics.Defocus([[0.0], [4.0]])
    frame, next_frame = (nlrd.degrade(GRAY, tilt, noise=2, boundary="open", seed=seed) for seed in (0, 1))
    estimated = physics.Defocus([[0.0], [4.0]], kept=np.zeros((2, 1)))
    nlrd.save(nlrd.estimate_capture(frame, estimated), tmp_path / "a.npz")
    capture, options = nlrd.load(tmp_path / "a.npz"), {"model": "tikhonov", "tile": tile}
    assert np.abs(nlrd.restore(next_frame, capture, **options) - next_frame).max() > 5
    with pytest.warns(nlrd.KernelWarning, match="belongs to another picture"):
        assert_array_equal(nlrd.restore(frame[::-1], capture, **options), frame[::-1])
