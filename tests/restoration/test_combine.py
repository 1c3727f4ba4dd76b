"""Several exposures as one image, against the frames' known moves, noise and intruders."""

import tracemalloc
from collections.abc import Sequence

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax import kernels
from nlrd_jax._numerics.threads import alone
from nlrd_jax.restoration import _exposures
from nlrd_jax.restoration._exposures import Exposures, combined

SCENE = nlrd.samples.load("camera")[60:260, 150:350].astype(float)
INNER = np.s_[44:156, 44:156]
CLEAN = SCENE[INNER]


def shot(seed, kernel=None, noise=8, shift=(0, 0), angle=0, scene=SCENE):
    moved = ndimage.shift(ndimage.rotate(scene, angle, reshape=False, order=5), shift, order=5)
    blurred = moved if kernel is None else ndimage.convolve(moved, kernel)
    return nlrd.degrade(blurred[INNER], None, noise=noise, seed=seed)


def merged(frames, kernel=None, **options):
    """The sum and its records, with a model that costs nothing."""
    exposures = Exposures(lambda index: frames[index][None], list(map(str, range(len(frames)))))
    return combined(exposures, kernel, None, {"model": "tikhonov", "find_defects": False} | options)


def error(image, where=np.s_[8:-8, 8:-8]):
    return np.sqrt(np.mean((np.squeeze(image) - CLEAN)[where] ** 2))


def test_shifted_and_turned_frames_beat_one_as_aligned_ones_would():
    moves = [((0, 0), 0), ((2.3, -4.6), 0), ((-5.5, 1.2), 1.5), ((0.4, 3.7), -0.8)]
    found = merged([shot(seed, shift=x, angle=a) for seed, (x, a) in enumerate(moves)])
    for record, (shift, angle) in zip(found.records, moves, strict=True):
        assert_allclose(record.transform.shift(CLEAN.shape), shift, atol=0.1)
        assert record.transform.angle == pytest.approx(angle, abs=0.15)
    assert error(found.merged) < 1.1 * 8 / 2


def test_four_frames_beat_one_and_their_best_gaussian_filter():
    frames = np.array([shot(seed, noise=20) for seed in range(4)])
    rivals = [
        nlrd.restore(frames[0], None),
        *(ndimage.gaussian_filter(frames.mean(0), x) for x in (0.5, 0.8)),
    ]
    assert error(nlrd.combine(frames, None)) < 0.8 * min(map(error, rivals))


def test_frames_count_by_the_inverse_of_their_variance_whatever_their_brightness():
    noises, gains = np.array([4, 4, 8, 16]), [1, 0.5, 2, 3]
    found = merged([g * shot(i, noise=x) + 9 * i for i, (x, g) in enumerate(zip(noises, gains, strict=True))])
    assert_allclose([x.weight for x in found.records], noises**-2.0 / np.sum(noises**-2.0), rtol=0.25)
    assert_allclose([1 / x.gain for x in found.records], gains, rtol=0.02)
    assert error(found.merged) < 1.1 * np.sum(noises**-2.0) ** -0.5


@pytest.mark.parametrize("count", [2, 3, 12])
def test_the_noise_is_measured_from_the_differences_with_its_spectrum(count):
    texture, line = np.tile(nlrd.samples.load("gravel")[:100, :100], (2, 2)), [1, 0.7, 0.1, 0.7]
    noise = nlrd.Noise(10, spectrum=np.outer(line, np.ones(4)))
    (found,) = merged([shot(seed, noise=noise, scene=1.0 * texture) for seed in range(count)]).capture.noise
    assert found.variance(120) == pytest.approx(100 / count, rel=0.15)
    assert found.spectrum[0].mean() > 4 * found.spectrum[8].mean()


def test_sharp_frames_count_for_more_even_if_they_are_few():
    found = merged([shot(seed, None if seed in (0, 3) else kernels.gaussian(1.5), 3) for seed in range(6)])
    assert found.records[0].weight + found.records[3].weight > 0.85 and error(found.merged) < 3


@pytest.mark.parametrize("count", [2, 3, 9])
@pytest.mark.parametrize("has_kernels", [False, True])
def test_what_one_frame_alone_shows_is_left_out(count, has_kernels):
    blurs = [kernels.motion(5, 50 * i) if has_kernels else None for i in range(count)]
    frames = [shot(seed, kernel, 3) for seed, kernel in enumerate(blurs)]
    expected = merged(frames, blurs if has_kernels else None).merged
    frames[0][30, 40:43] += 3000
    frames[1][np.arange(112), np.arange(112) // 2 + 20] += 100
    if count > 2:
        frames[2][70:95, 80:92] = 255
    change = np.abs(merged(frames, blurs if has_kernels else None).merged - expected)
    # Two frames cannot always tell which of them is right.
    assert np.count_nonzero(change > 16) <= 2 * (count == 2) and change.max() < 100


def test_photons_and_stars_are_not_outliers(rng):
    sky = np.zeros((200, 200))
    sky[54:150:22, 54:150:22] = np.geomspace(300, 1e6, 25).reshape(5, 5)
    blurs = [kernels.gaussian(width) for width in (1.2, 1.5, 1.3, 1.7, 1.4)]
    frames = [rng.poisson(ndimage.convolve(sky + 0.3, k)[INNER]) * 1.0 for k in blurs]
    for kernel in None, blurs, "stars":
        image, faint = merged(frames, kernel).merged[0], np.s_[:2]
        assert image.sum() == pytest.approx(frames[0].sum(), rel=0.02)
        assert image[faint].mean() == pytest.approx(0.3, abs=0.1)


def test_a_clipped_frame_gives_way_to_a_darker_one():
    frames = [shot(seed, noise=1).clip(max=top) for seed, top in enumerate((np.inf, 120, 120))]
    assert error(merged(frames).merged) < 1.2


@pytest.mark.parametrize("place", [0, 2])
def test_other_scenes_blanks_and_copies_are_dropped_by_name(place):
    frames = [shot(seed) for seed in range(4)]
    frames.insert(place, shot(9, scene=nlrd.samples.load("coins")[:200, :200] * 1.0))
    with pytest.warns(nlrd.DataWarning) as said:
        found = merged([*frames, 0 * CLEAN, frames[1]])
    assert [str(x.message) for x in said] == [
        f"dropped {place}: it shows another scene",
        "dropped 5: it is blank",
        "dropped 6: it repeats an earlier frame",
    ]
    assert found.reference == (place == 0) and error(found.merged) < 4.4


def test_each_kernel_fills_in_what_the_others_lost_up_to_the_borders():
    blurs = [kernels.motion(15, angle) for angle in (0, 60, 120)]
    frames = [shot(seed, k, 2, (3 * seed, -2.5 * seed)) for seed, k in enumerate(blurs)]
    joint, alone = nlrd.combine(frames, blurs), nlrd.restore(frames[0], blurs[0])
    assert error(joint) < 0.65 * error(alone) and error(joint, ...) < 0.9 * error(alone, ...)


@pytest.mark.slow
def test_the_kernels_of_a_burst_are_found():
    scene, blurs = nlrd.samples.load("camera") * 1.0, [kernels.shake(15, seed=seed) for seed in range(3)]
    clean, *frames = (ndimage.convolve(scene, k)[80:304, 150:374] for k in [np.ones((1, 1)), *blurs])
    frames = [nlrd.degrade(x, None, noise=2, seed=seed) for seed, x in enumerate(frames)]

    def quality(image):
        shifts = np.mgrid[-1:1.1:0.25, -1:1.1:0.25].reshape(2, -1).T
        return max(nlrd.psnr(ndimage.shift(image, x)[9:-9, 9:-9], clean[9:-9, 9:-9]) for x in shifts)

    assert quality(nlrd.combine(frames, "auto")) > quality(nlrd.restore(frames[0], "auto")) + 1.5


def test_colour_gaps_units_and_a_named_reference():
    clean = nlrd.samples.load("chelsea", colour=True)[60:172, 110:222] * 1e-9
    frames = [nlrd.degrade(np.roll(clean, 2 * i, 1), None, noise=1e-8, seed=i) for i in range(3)]
    frames[2][40:50, 40:50] = np.nan
    result = nlrd.combine(frames, None, channel_axis=-1, reference=-1)
    assert np.std((result - np.roll(clean, 4, 1))[:, 8:-8]) < 4e-9


def test_a_series_does_not_flicker_and_keeps_a_transient():
    spot = 40 * np.exp(-np.sum((np.indices(SCENE.shape) - 100) ** 2, 0) / 32)
    frames = [shot(t, noise=15, scene=SCENE + spot * (t == 4)) for t in range(9)]
    steady, alone = nlrd.combine(frames, None, window=5), np.array([nlrd.restore(x, None) for x in frames])
    assert np.diff(steady[:, :30], axis=0).std() < 0.5 * np.diff(alone[:, :30], axis=0).std()
    heights = np.sum((steady - CLEAN) * spot[INNER], (1, 2)) / np.sum(spot**2)
    assert_allclose(heights, np.arange(9) == 4, atol=0.1)


def test_memory_does_not_grow_with_the_frames():
    class Lazy(Sequence):
        def __init__(self, count):
            self.count = count

        def __len__(self):
            return self.count

        def __getitem__(self, index):
            return nlrd.degrade(CLEAN[:64, :64], None, seed=index)

    peaks = []
    for count in 9, 9, 60:
        tracemalloc.start()
        # On two threads, the peak would depend on whether two registrations overlap.
        with alone():
            merged(Lazy(count))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 20 * 64**2 * 8


@pytest.mark.parametrize(
    ("frames", "kernel", "options", "words"),
    [
        ([], None, {}, "as a sequence"),
        ([CLEAN], None, {}, "only frame"),
        ([CLEAN, CLEAN[1:]], None, {}, r"frames\[1\] has the shape \(111, 112\)"),
        ([CLEAN, CLEAN + 1], [np.ones((3, 3))] * 3, {}, "3 kernels for 2 frames"),
        ([CLEAN, CLEAN + 1], "disk", {}, "'auto' or 'stars'"),
        ([CLEAN, CLEAN + 1], None, {"reference": 2}, "one of the 2 frames"),
        ([CLEAN, CLEAN + 1], None, {"window": 1}, "window"),
        ([CLEAN, CLEAN + 1], None, {"sharpness": 1}, "no option 'sharpness'"),
        ([0 * CLEAN] * 2, None, {}, "blank"),
    ],
)
def test_bad_input_is_named(frames, kernel, options, words):
    with pytest.raises(ValueError, match=words):
        nlrd.combine(frames, kernel, **options)


@pytest.mark.slow
def test_a_kernel_that_is_found_in_the_sum_keeps_its_error(monkeypatch):
    monkeypatch.setattr(_exposures, "MOST_SEARCHED", 1)
    frames = [nlrd.degrade(SCENE, nlrd.kernels.disk(3), seed=seed, boundary="open")[None] for seed in (0, 1)]
    result = _exposures.combined(_exposures.Exposures(frames.__getitem__, "ab"), "auto", None, {})
    assert result.capture.kernel_error >= 0.014 and min(result.capture.operator.extent) > 4
