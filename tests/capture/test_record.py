"""A capture holds all that `restore` works out, and can be read, changed and kept."""

import warnings

import dask.array as da
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nlrd_jax as nlrd
from nlrd_jax import kernels, physics
from nlrd_jax._estimate import calibration
from nlrd_jax.io import _archive
from nlrd_jax.restoration import _job
from tests.released.record import SAMPLES

KERNEL = kernels.disk(2)
CLEAN = nlrd.samples.load("chelsea", colour=True)[70:182, 120:232]
GRAY = CLEAN.mean(-1)
LENS = physics.PerChannel([KERNEL, None, kernels.gaussian(1.2)])
GRID = physics.Varying([[KERNEL, kernels.gaussian(1)]])


def shot(clean, kernel, noise=2):
    axis = -1 if clean.ndim == 3 else None
    return nlrd.degrade(clean, kernel, noise=noise, boundary="open", channel_axis=axis)


def night():
    light = 0.3 * GRAY
    light[30:33, 40:43] = light[80:82, 70:74] = 6000
    return shot(light, kernels.motion(9, 30), 1).round().clip(0, 255)


SCENES = {
    "gray": lambda: (shot(GRAY, KERNEL), KERNEL, {}),
    "colour": lambda: (shot(CLEAN, KERNEL).round().clip(0, 255).astype("u1"), KERNEL, {"channel_axis": -1}),
    "photons": lambda: (shot(9 * GRAY, KERNEL, nlrd.Noise(2, 3)), KERNEL, {"boundary": "periodic"}),
    "stated": lambda: (1e-30 * shot(GRAY, KERNEL), KERNEL, {"noise": 3e-30, "data_range": 3e-28}),
    "narrowed": lambda: (shot(GRAY, KERNEL), kernels.gaussian(3), {}),
    "no blur": lambda: (shot(GRAY, None, 9), None, {}),
    "per channel": lambda: (shot(CLEAN, LENS), LENS, {}),
    "volume": lambda: (shot(GRAY, KERNEL).reshape(16, 28, 28), kernels.gaussian(0.8, ndim=3), {}),
    "enlarged": lambda: (shot(GRAY, KERNEL)[::2, ::2], physics.Downsample(KERNEL, 2), {}),
    "varying": lambda: (shot(GRAY, GRID), GRID, {}),
    "found at night": lambda: (night(), "auto", {}),
}
SLOW = ("volume", "enlarged", "varying", "found at night")


@pytest.mark.quick(3)
@pytest.mark.filterwarnings("ignore::nlrd_jax.KernelWarning")
@pytest.mark.parametrize("scene", [pytest.param(x, marks=[pytest.mark.slow] * (x in SLOW)) for x in SCENES])
def test_a_saved_capture_gives_the_same_image_and_estimates_nothing(scene, tmp_path, monkeypatch):
    image, kernel, options = SCENES[scene]()
    expected = nlrd.restore(image, kernel, **options)
    nlrd.save(capture := nlrd.estimate_capture(image, kernel, **options), tmp_path / "capture.npz")
    loaded = nlrd.load(tmp_path / "capture.npz")
    assert jax.tree.structure(loaded) == jax.tree.structure(capture) and str(loaded) == str(capture)
    assert (tmp_path / "capture.npz").stat().st_size < 12_000
    monkeypatch.setattr(_job, "calibrate_with_curve", None)
    assert_array_equal(nlrd.restore(image, loaded), expected)


@pytest.mark.parametrize("model", ["tv", nlrd.NLRD(steps=5, keeps_levels=True)], ids=["tv", "fitted"])
def test_one_capture_serves_every_model(model):
    image = shot(GRAY, KERNEL)
    capture = nlrd.estimate_capture(image, KERNEL)
    assert_array_equal(nlrd.restore(image, capture, model=model), nlrd.restore(image, KERNEL, model=model))


def test_it_serves_tiles_and_dask():
    image = shot(np.hstack([GRAY] * 3), KERNEL)
    lazy = nlrd.restore(
        da.from_array(image, 100), nlrd.estimate_capture(da.from_array(image), KERNEL), tile=112
    )
    assert_allclose(lazy.compute(), nlrd.restore(image, KERNEL, tile=112), atol=0.01)


def test_a_series_does_not_flicker():
    first = shot(GRAY, KERNEL)
    second = first + np.pad(shot(np.pad(np.full((8, 8), 300.0), 6), KERNEL, 0), (0, 92))
    capture = nlrd.estimate_capture(first, KERNEL)
    alone, alike = (
        np.abs(nlrd.restore(second, x) - nlrd.restore(first, x))[60:100, 60:100].mean()
        for x in (KERNEL, capture)
    )
    assert alike < alone / 5


def test_defects_are_sought_in_every_frame_of_a_series():
    image = shot(GRAY, KERNEL)
    capture, spoiled = nlrd.estimate_capture(image, KERNEL), image.copy()
    spoiled[50, 50] = 4000
    assert np.abs(nlrd.restore(spoiled, capture) - nlrd.restore(image, capture)).max() < 10


def test_it_prints_in_plain_words():
    image = shot(2 * CLEAN, KERNEL, 4).clip(0, 300)
    text = str(nlrd.estimate_capture(image, KERNEL, noise=4, channel_axis=-1).replace(kernel_error=0.02))
    for words in (
        "3 channels",
        "5 by 5 pixels",
        "standard deviation of 4",
        "at 300",
        "2.00% of the contrast",
    ):
        assert words in text
    assert "array" not in text and len(text.splitlines()) < 14


def test_changes_act_as_the_same_options_would():
    image = shot(GRAY, KERNEL, 3)
    capture = nlrd.estimate_capture(image, KERNEL, noise=2.5)
    assert_allclose(
        nlrd.restore(image, capture.replace(noise=3)), nlrd.restore(image, KERNEL, noise=3), atol=0.02
    )
    assert_array_equal(nlrd.restore(image, capture, noise=3), nlrd.restore(image, capture.replace(noise=3)))
    wide = kernels.motion(11, 0)
    stated = nlrd.restore(image, wide, noise=2.5, trust_kernel=True, tone_curve="linear")
    assert_allclose(nlrd.restore(image, capture.replace(kernel=7 * wide)), stated, atol=0.02)
    assert nlrd.restore(image, capture.replace(floor=100)).min() == 100


def test_the_kernels_error_spares_a_picture_from_a_wrong_kernel():
    image, rough = shot(GRAY, kernels.motion(11, 30), 0.3), kernels.motion(12, 37)
    capture = nlrd.estimate_capture(image, rough, noise=0.3, trust_kernel=True, find_defects=False)
    exact, allowed = (
        nlrd.psnr(nlrd.restore(image, capture.replace(kernel_error=x)), GRAY) for x in (0, 0.02)
    )
    assert capture.kernel_error == 0 and allowed > exact + 2


def test_estimating_runs_no_model(monkeypatch):
    monkeypatch.setattr("nlrd_jax.core._running._solve", None)
    monkeypatch.setattr("nlrd_jax.core._running._solve_briefly", None)
    assert calibration.Capture is type(nlrd.estimate_capture(night(), kernels.motion(9, 30)))


def test_format_1_opens_and_restores_as_it_did():
    capture, expected = nlrd.load(SAMPLES / "capture-v1.npz"), np.load(SAMPLES / "capture-v1-restored.npy")
    image = shot(CLEAN[:24, :24], KERNEL)
    assert_allclose(nlrd.restore(image, capture, model=nlrd.models.Tikhonov(lam=3)), expected, atol=0.05)


def test_an_image_in_other_units_is_warned_of():
    image = shot(GRAY, KERNEL)
    capture = nlrd.estimate_capture(image, KERNEL)
    with pytest.warns(UserWarning, match="same type and units"):
        nlrd.restore(257 * image, capture)
    with warnings.catch_warnings(action="error"):
        nlrd.restore(image / 3, capture)


@pytest.mark.parametrize(
    ("act", "words"),
    [
        (lambda x: nlrd.restore(CLEAN, x), "capture is of 2 spatial axes and one channel"),
        (lambda x: nlrd.restore(CLEAN, x, channel_axis=-1), "one channel"),
        (lambda x: nlrd.restore(GRAY, KERNEL, model=x), "pass a preset"),
        (lambda x: nlrd.apply("tv", GRAY, KERNEL), "estimate_capture"),
        (lambda x: nlrd.apply("tv", GRAY * np.nan, x), "no pixel"),
        (lambda x: nlrd.apply("tv", GRAY, x, mask=np.ones(3)), "mask"),
        (lambda x: x.replace(noize=1), "choose from"),
        (lambda x: x.replace(noise=[1, 2]), "each channel"),
        (lambda x: x.replace(noise=-1), "0 or more"),
        (lambda x: x.replace(kernel_error=-1), "share"),
        (lambda x: x.replace(kernel=np.zeros((3, 3))), "sums to zero"),
        (lambda x: x.replace(boundary="mirror"), "periodic"),
        (lambda x: x.replace(saturation=[1, 2]), "each of the 1"),
        (lambda x: nlrd.save(x.replace(kernel=physics.Linear(jnp.flip, (9, 9))), "a.npz"), "cannot be saved"),
    ],
)
def test_bad_input(act, words):
    with pytest.raises(ValueError, match=words):
        act(nlrd.estimate_capture(GRAY, None, noise=1))


def test_damaged_and_newer_files_are_named(tmp_path):
    header, arrays = _archive.read(SAMPLES / "capture-v1.npz", "capture", 1)
    del header["version"]
    for version, change, words in (
        (4, {}, "upgrade"),
        (1, {"levels.unit": np.zeros(3)}, "not a whole"),
        (1, {"floor": np.zeros(2)}, "not a whole"),
    ):
        _archive.write(tmp_path / "a.npz", "capture", version, header, arrays | change, True)
        with pytest.raises(ValueError, match=f"a.npz: .*{words}"):
            nlrd.load(tmp_path / "a.npz")
