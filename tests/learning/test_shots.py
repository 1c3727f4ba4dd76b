"""Learning with no ground truth."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax._apply.selection import PlaneModels
from nlrd_jax.learning import _losses
from nlrd_jax.learning._data import Dataset
from nlrd_jax.learning._examples import Source
from nlrd_jax.learning._neighbours import link_shots
from training.pictures import tinted

SCENE = nlrd.samples.load("camera")[100:228, 180:308].astype(float)
SMALL = SCENE[20:68, 40:88]
pytestmark = pytest.mark.filterwarnings("ignore::nlrd_jax.KernelWarning")


def shots(clean, kernel=None, noise=15, width=0.0, count=3, axis=None):
    """Exposures whose noise is smoothed over this width."""
    rng, frames = np.random.default_rng(0), []
    for _ in range(count):
        grain = ndimage.gaussian_filter(rng.normal(size=clean.shape), width)
        blurred = nlrd.degrade(clean, kernel, noise=0, boundary="open", channel_axis=axis)
        frames.append(blurred + noise * grain / grain.std())
    return frames


def gain(start, clean, kernel=None, noise=15, width=0.0, axis=None, **options):
    """In decibels, on a shot that was not learned from."""
    unseen, *frames = shots(clean, kernel, noise, width, axis=axis)
    learned = nlrd.fit(start, [nlrd.Shots(frames, kernel, channel_axis=axis)], **options).model
    old, new = (
        nlrd.psnr(nlrd.restore(unseen, kernel, model=m, channel_axis=axis), clean) for m in (start, learned)
    )
    return float(new - old)


def test_shots_teach_the_four_parameters_what_the_truth_does():
    unseen, *frames = shots(SMALL, width=0.7)
    data = nlrd.Shots(frames, None), [nlrd.Pair(frame, SMALL, None) for frame in frames]
    options = {"steps": 10, "updates": 60, "batch_size": 2, "boundary": "open", "find_defects": False}
    models = [nlrd.NLRD(lam=1, steps=10), *(nlrd.fit(nlrd.NLRD(lam=1), own, **options).model for own in data)]
    start, found, best = (nlrd.psnr(nlrd.restore(unseen, None, model=x), SMALL) for x in models)
    assert found - start > 0.8 * (best - start) > 1


def test_the_loss_is_the_error_plus_the_noise_of_a_displaced_target():
    """The second shot's own pixels are the target, and the result is moved to meet them."""
    smooth = ndimage.gaussian_filter(SCENE, 1)
    frames = [shots(smooth, noise=2)[0], shots(ndimage.shift(smooth, (2.4, -1.3)), noise=2)[1]]
    with pytest.warns(nlrd.DataWarning, match=r"shifted by \(\+2.4\d, -1.[23]\d\)"):
        data = Dataset([nlrd.Shots(frames, None, noise=2)])
        link = data.links(0)[0]
    source, rng = Source(data, None, nlrd.NLRD(), {"find_defects": False}), np.random.default_rng(0)
    draw = source.drawn(0, link, rng)._replace(window=np.s_[30:78, 30:78])
    target, shift = link.other_shot(draw.sides, draw.window)
    assert np.array_equal(target[0], frames[1][32:80, 29:77])
    assert_allclose(shift, [0.4, -0.3], atol=0.03)
    (example,) = source.observed(draw, rng)
    # A model that changes nothing errs by the noise, so the loss is two variances.
    idle = PlaneModels(nlrd.NLRD(tau=1e-9, steps=1))
    assert jax.jit(_losses.example_loss, static_argnums=0)("mse", idle, example) == pytest.approx(2, rel=0.25)
    assert _losses.noise_of_target(example) == pytest.approx(1, rel=0.25)


@pytest.mark.parametrize("change", [lambda x: x, lambda x: 2 * x + 5, lambda x: np.roll(x, 3, 0), np.rint])
def test_copies_are_passed_over(change):
    first, second, _ = shots(SMALL)
    with pytest.warns(nlrd.DataWarning, match="cells: frames 2 and 3 are identical"):
        links = link_shots(nlrd.Shots([first, second, change(second)]), "cells")
    assert [link.frames for link in links] == [(0, 1), (1, 0)]


def test_a_series_is_cut_where_its_scene_changes():
    with pytest.warns(nlrd.DataWarning, match="frames 3 and 4 show different scenes"):
        links = link_shots(nlrd.Shots(np.array(shots(SCENE) + shots(SCENE.T[::-1], count=5)[3:])), "film")
    assert {link.frames for link in links[::2]} == {(0, 1), (1, 2), (3, 4)}


def test_a_long_series_is_sampled_from_end_to_end():
    links = link_shots(nlrd.Shots(shots(SMALL[:32, :32], noise=3, count=200)), "film")
    assert len(links) == 64 and links[0].frames == (0, 1) and links[-1].frames == (199, 198)


def test_a_cosmic_ray_is_no_target():
    frames = shots(SMALL, noise=3, count=2)
    frames[1][20, 30] += 500
    source = Source(Dataset([nlrd.Shots(frames)]), None, nlrd.NLRD(), {"find_defects": False})
    rng = np.random.default_rng(0)
    (example,) = source.observed(source.drawn(0, source.data.links(0)[0], rng), rng)
    assert np.argwhere(~example.scored[0]).tolist() == [[20, 30]]


@pytest.mark.filterwarnings("ignore::nlrd_jax.DataWarning")
@pytest.mark.parametrize(
    ("frames", "options", "words"),
    [
        ([SMALL], {}, "item 0: has fewer than two"),
        ([SMALL, SMALL[1:]], {}, "shapes"),
        (shots(SMALL)[:1] * 2, {}, "not copies"),
        ([shots(SCENE)[0], shots(SCENE.T[::-1])[1]], {}, "different scenes"),
        (shots(SMALL), {"loss": "ssim"}, "biased"),
    ],
)
def test_bad_shots(frames, options, words):
    with pytest.raises(ValueError, match=words):
        nlrd.fit(nlrd.NLRD(), [nlrd.Shots(frames, None)], find_defects=False, **options)


@pytest.mark.parametrize("noise", [None, 5])
def test_sure_refuses_correlated_noise(noise):
    kernel = nlrd.kernels.disk(2)
    pair = nlrd.Pair(shots(SCENE, kernel, 5, 0.7)[0], None, kernel, noise=noise)
    with pytest.raises(ValueError, match="correlated.*Shots"):
        nlrd.fit(nlrd.NLRD(), [pair], loss="sure", find_defects=False)


@pytest.mark.slow
def test_a_preset_learns_correlated_noise_in_colour(rng):
    """Today's weights know such noise already."""
    assert gain("fast-2", tinted(SCENE, rng), None, 12, 0.7, -1, updates=30) > 0.4


@pytest.mark.slow
def test_a_preset_does_not_drift_where_the_blur_hides_the_scene():
    """On white noise the start is already right, and nothing is held out to catch a loss."""
    assert gain("fast", SCENE, nlrd.kernels.gaussian(1.5), 3, updates=40, hold_out=0, batch_size=4) > -0.3


@pytest.mark.slow
def test_a_volume_trains_the_model_that_restore_would_use(rng):
    volume = ndimage.gaussian_filter(1.0 * (rng.random((16, 24, 24)) > 0.99), 1.5)
    with pytest.warns(nlrd.DataWarning, match="training starts from that one"):
        assert gain("balanced", 20 + 200 * volume / volume.max(), None, 10, 0.6, updates=16, batch_size=2) > 1
