"""Pairs as they are shot."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax.learning._pairs import link_pair
from nlrd_jax.physics._blurs import stacked
from tests.learning.test_fit import CLEAN, KERNEL, PAIR

SCENE, WINDOW = nlrd.samples.load("camera")[60:220, 140:300].astype(float), np.s_[24:-24, 24:-24]
TRUTH = SCENE[WINDOW]
pytestmark = pytest.mark.filterwarnings("ignore::nlrd_jax.DataWarning")


def shot(kernel=KERNEL, noise=2):
    return nlrd.degrade(SCENE, kernel, noise=noise)[WINDOW]


def prepared(observed, clean, kernel=KERNEL, **options):
    """The kernel and the ground truth that training would use, and what was said."""
    pair = nlrd.Pair(observed, clean, kernel, **options)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        (link,) = link_pair(pair, "it", "open")
    return link.kernel, link.truth(link.sides(pair)), " ".join(str(x.message) for x in said)


def with_margin(image, value):
    return np.where(np.arange(image.shape[1]) < 20, value, image)


@pytest.mark.parametrize(
    ("observed", "kernel"),
    [
        (shot(), KERNEL),
        (shot(), nlrd.kernels.disk(3.5)),
        (shot(), None),
        (shot(None, 50), None),
        (shot().clip(0, 170), KERNEL),
        (np.random.default_rng(0).poisson(TRUTH), None),
        (np.where(np.random.default_rng(0).random(TRUTH.shape) < 0.3, shot(), np.nan), KERNEL),
        (shot()[::2, ::2], nlrd.physics.Downsample(KERNEL, 2)),
    ],
    ids=["exact", "wide kernel", "no kernel", "noisy", "clipped", "photons", "sparse", "downsampled"],
)
def test_an_aligned_pair_is_used_as_it_is(observed, kernel):
    _, truth, said = prepared(observed, TRUTH, kernel)
    assert np.array_equal(truth[0], TRUTH) and not said


def test_a_blank_pair_is_valid():
    sky = nlrd.samples.load("camera")[:48, :48]
    assert not prepared(nlrd.degrade(sky, KERNEL, noise=10), sky)[2] and not prepared(0 * sky, 0 * sky)[2]


def test_identical_sides_are_reported():
    assert "identical" in prepared(shot(), shot())[2]


@pytest.mark.parametrize("kernel", [KERNEL, "auto"], ids=["given", "auto"])
def test_scattered_gaps_do_not_hide_a_shift(kernel, rng):
    clean = np.where(rng.random(TRUTH.shape) < 0.05, np.nan, np.roll(SCENE, 2, 0)[WINDOW])
    truth = prepared(shot(), clean, kernel, mask=rng.random(TRUTH.shape) < 0.9)[1]
    assert np.sqrt(np.nanmean((truth[0] - TRUTH) ** 2)) < 2


def test_a_large_pair_is_registered_as_finely(rng):
    scene = 500 * ndimage.gaussian_filter(rng.normal(size=(1100, 1050)), 2)
    matrix = np.array([[1, 0.004], [-0.004, 1]])
    observed = ndimage.affine_transform(scene, matrix, (0.3, 3.4), order=3, mode="mirror")
    (link,) = link_pair(nlrd.Pair(observed, scene, None), "it", "open")
    assert_allclose(link.match.transform.matrix, matrix, atol=3e-5)
    assert_allclose(link.match.transform.offset, (0.3, 3.4), atol=0.03)


@pytest.mark.parametrize(
    ("clean", "words"),
    [
        (ndimage.shift(SCENE, (2.3, -1.6), order=5)[WINDOW], "shifted by (+2."),
        (ndimage.rotate(SCENE, 1.5, reshape=False, order=5)[WINDOW], "rotated by +1."),
        (np.rint(257 * TRUTH).astype(np.uint16), "gain 0.00389"),
        (TRUTH / 255 - 0.5, "gain 25"),
        (with_margin(TRUTH, 0), "fill value of 0"),
        (with_margin(TRUTH, -9999), "fill value of -9999"),
    ],
    ids=["shift", "rotation", "16 bits", "floats", "black margin", "no-data"],
)
def test_the_truth_is_brought_to_the_observation(clean, words):
    _, truth, said = prepared(shot(), clean)
    assert words in said and "still differs" not in said
    assert np.isnan(truth).mean() < 0.2 and np.sqrt(np.nanmean((truth[0] - TRUTH) ** 2)) < 2.5


def test_each_channel_has_its_own_gain():
    colour = np.dstack([TRUTH, 255 - TRUTH, TRUTH])
    observed = nlrd.degrade(colour, KERNEL, boundary="open", channel_axis=-1)
    truth = prepared(observed, colour * [2, 1, 0.5], channel_axis=-1)[1]
    assert_allclose(np.moveaxis(truth, 0, -1), colour, atol=1)


def test_another_tone_curve_is_reported():
    assert "still differs" in prepared(shot(), 255 * (TRUTH / 255) ** 2.2)[2]


@pytest.mark.parametrize("kernel", [KERNEL, "auto"], ids=["given", "auto"])
@pytest.mark.parametrize(
    ("observed", "clean", "words"),
    [
        (shot(), nlrd.samples.load("coins")[:112, :112], "different scenes"),
        (shot(), TRUTH[:, ::-1], "different scenes"),
        (shot(), 255 - TRUTH, "different scenes"),
        (TRUTH, shot(), "swapped"),
    ],
    ids=["other", "mirrored", "inverted", "swapped"],
)
def test_a_mistaken_pair_is_refused_by_name(observed, clean, kernel, words):
    with pytest.raises(ValueError, match=f"^dog.png: .*{words}"):
        nlrd.fit(nlrd.NLRD(), [PAIR, nlrd.Pair(observed, clean, kernel, name="dog.png")])


def test_swapped_sides_are_refused_without_a_blur():
    with pytest.raises(ValueError, match="item 0: .*swapped"):
        nlrd.fit(nlrd.NLRD(), [nlrd.Pair(TRUTH, shot(None, 10), None)])


@pytest.mark.parametrize(
    "kernel",
    [nlrd.kernels.disk(3), nlrd.kernels.motion(11, 30), np.ones((1, 1))],
    ids=["disk", "streak", "none"],
)
def test_a_kernel_is_measured_from_a_displaced_pair(kernel):
    found, truth, said = prepared(shot(kernel, 1), 4 * np.roll(SCENE, (3, -2), (0, 1))[WINDOW], "auto")
    found, kernel = stacked([found, np.asarray(kernel)])
    assert np.linalg.norm(found - kernel) < 0.15 * np.linalg.norm(kernel) and "measured a kernel" in said
    assert np.sqrt(np.nanmean((truth[0] - TRUTH) ** 2)) < 1.5


def losses(pair, **options):
    return nlrd.fit(nlrd.NLRD(), [pair], steps=20, updates=10, **options).history


def holed(value):
    return np.where(np.indices(CLEAN.shape).sum(0) == 9, value, CLEAN)


@pytest.mark.parametrize(
    "clean",
    [holed(np.nan), np.ma.masked_equal(holed(1e6), 1e6), holed(-9999), 257.0 * CLEAN],
    ids=["NaN", "masked", "no-data", "16 bits"],
)
def test_training_follows_that_on_the_plain_pair(clean):
    assert_allclose(losses(nlrd.Pair(PAIR.observed, clean, KERNEL)), losses(PAIR), rtol=0.02)


def test_a_capture_stands_for_a_kernel():
    capture = nlrd.estimate_capture(PAIR.observed, KERNEL, boundary="periodic", tone_curve="linear")
    assert_allclose(losses(nlrd.Pair(PAIR.observed, CLEAN, capture)), losses(PAIR), rtol=1e-3)
    assert_allclose(nlrd.degrade(CLEAN, capture), PAIR.observed, atol=1e-4)
    assert_allclose(nlrd.Degradation(capture)(CLEAN, 0).observed, PAIR.observed, atol=1e-4)
    solved = (nlrd.solve(nlrd.NLRD(steps=20), PAIR.observed, blur).u for blur in (capture, KERNEL))
    assert_allclose(*solved, atol=1e-2)


def test_a_pair_without_values_is_passed_over():
    empty = nlrd.Pair(PAIR.observed, np.nan * CLEAN, KERNEL)
    with pytest.warns(nlrd.DataWarning, match="item 1: .*passed over"):
        history = nlrd.fit(nlrd.NLRD(), [PAIR, empty], steps=20, updates=10).history
    assert_allclose(history, losses(PAIR), rtol=1e-5)


@pytest.mark.slow
def test_a_blur_is_learned_from_a_displaced_pair_with_gaps():
    clean = with_margin(3 * ndimage.shift(SCENE, (1.5, -2.5), order=5)[WINDOW], np.nan)[:64, :64]
    observed = shot(nlrd.kernels.gaussian(1.6), 1)[:64, :64]
    found = nlrd.fit_blur(
        observed, clean, nlrd.kernels.gaussian, {"sigma": 1}, size=15, boundary="open", model="tv"
    )
    assert found.parameters["sigma"] == pytest.approx(1.6, rel=0.04)
