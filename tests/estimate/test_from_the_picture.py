import numpy as np
import pytest
from scipy import ndimage

import nlrd_jax as nlrd
from benchmarks.blind import aligned_psnr
from benchmarks.captures import jpeg, night
from nlrd_jax import kernels
from nlrd_jax._estimate.blind import scales
from nlrd_jax.restoration.kernel_finding import find

SHAKE = kernels.shake(15, seed=4)


def blurred(clean, kernel, noise=1.5):
    return nlrd.degrade(clean, kernel, noise=noise, boundary="open")


@pytest.fixture(scope="module")
def picture():
    return nlrd.samples.load("camera")[60:316, 130:386]


@pytest.mark.quick(1)
@pytest.mark.parametrize("kernel", [SHAKE, kernels.motion(11, 30), kernels.disk(3), kernels.gaussian(1.6)])
def test_it_does_nearly_as_well_as_the_true_kernel_and_moves_nothing(kernel):
    clean = nlrd.samples.load("camera")[90:218, 180:308]
    f = blurred(clean, kernel)
    found = nlrd.estimate_kernel(f)
    assert found.sum() == pytest.approx(1) and found.min() >= 0
    np.testing.assert_allclose(ndimage.center_of_mass(found), np.array(found.shape) // 2, atol=0.05)
    before, ours, told = (
        aligned_psnr(x, clean) for x in (f, nlrd.restore(f, found), nlrd.restore(f, kernel))
    )
    assert ours - before > 0.7 * (told - before)


@pytest.mark.slow
def test_a_long_shake_is_found_though_noise_hides_the_fine_detail():
    long = kernels.shake(35, seed=1)
    found = nlrd.estimate_kernel(blurred(nlrd.samples.load("coins"), long, 8))
    assert scales.likeness(found, np.asarray(long)) > 0.85


@pytest.mark.parametrize("name", nlrd.samples.HELD_OUT)
def test_a_sharp_picture_is_left_as_it_is(name):
    f = blurred(nlrd.samples.centre(nlrd.samples.load(name), 128), None)
    np.testing.assert_array_equal(nlrd.restore(f, "auto"), f)


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: np.full((99, 99), 7.0),
        lambda rng: rng.normal(100, 20, (128, 128)),
        lambda rng: rng.poisson(3, (128, 128)),
        lambda rng: rng.normal(np.indices((128, 128))[0], 2),
        lambda rng: np.full((99, 99), np.nan),
        lambda rng: rng.uniform(size=(8, 200)),
    ],
)
def test_no_evidence_gives_no_blur_and_a_warning(make, rng):
    with pytest.warns(nlrd.KernelWarning, match="to show a blur"):
        np.testing.assert_array_equal(nlrd.estimate_kernel(make(rng), 3), [[0, 0, 0], [0, 1, 0], [0, 0, 0]])


@pytest.mark.slow
@pytest.mark.parametrize("condition", [jpeg, night])
def test_it_copes_with_colour_jpeg_lamps_and_gaps(condition, picture, rng):
    case = condition(picture, SHAKE, rng)
    mask = rng.uniform(size=picture.shape) > 0.01
    mask[100:120, 30:80] = False
    axis = -1 if case.observed.ndim == 3 else None
    u = nlrd.restore(np.where(mask.T, case.observed.T, 0).T, "auto", mask=mask, channel_axis=axis)
    u[~mask] = case.observed[~mask]
    assert aligned_psnr(u, case.truth) > aligned_psnr(case.observed, case.truth) + 2.5


@pytest.mark.slow
def test_it_finds_a_long_shake_and_refines_a_rough_one(picture):
    clean, long = nlrd.samples.load("camera"), kernels.shake(71, seed=2)
    f = blurred(clean, long, 1)
    assert aligned_psnr(nlrd.restore(f, "auto"), clean) > aligned_psnr(f, clean) + 4
    f, rough = blurred(picture, SHAKE), ndimage.gaussian_filter(np.pad(SHAKE, 3), 1.2)
    better = nlrd.restore(f, nlrd.estimate_kernel(f, start=rough))
    assert aligned_psnr(better, picture) > aligned_psnr(nlrd.restore(f, rough), picture) + 2


def night_street(rng):
    """Lights of several sizes and a sign, blurred in linear intensity and encoded as a camera does."""
    light = 0.25 * (nlrd.samples.load("camera")[60:316, 130:386] / 255) ** 2.2
    for (y, x), side in zip(
        25 + 45 * rng.permutation(list(np.ndindex(4, 5)))[:7], (1, 1, 1, 2, 2, 3, 4), strict=True
    ):
        light[y : y + side, x : x + side] = 60
    light[205:225, 60:200:20] = light[205:208, 60:200] = 40
    clean, f = (255 * x.clip(0, 1) ** (1 / 2.2) for x in (light, ndimage.convolve(light, SHAKE)))
    return clean, rng.normal(f, 1).round().clip(0, 255)


@pytest.mark.slow
def test_a_night_scene_shows_its_shake_and_sharpens_without_rings(rng):
    clean, f = night_street(rng)
    capture = nlrd.estimate_capture(f)
    assert scales.likeness(capture.kernel, SHAKE) > 0.75
    u = nlrd.restore(f, capture)
    assert aligned_psnr(u, clean) > aligned_psnr(f, clean) + 3
    darkest = ndimage.minimum_filter(clean, 5)
    assert np.mean(u < darkest - 25) < 0.002


@pytest.mark.slow
def test_a_large_scene_is_read_in_a_few_places_or_in_the_region(picture):
    tile, read = nlrd.degrade(picture, kernels.disk(3), noise=1.5), []

    def reader(window):
        read.append(np.prod([span.stop - span.start for span in window]))
        return tile[np.ix_(*(np.arange(span.start, span.stop) % 256 for span in window))][None]

    assert "defocus of radius 3" in find(reader, (10**5, 10**5)).description and sum(read) < 15e6
    both = np.hstack([tile, picture])
    assert nlrd.estimate_kernel(both, region=np.s_[:, :256]).shape == (7, 7)
    assert nlrd.estimate_kernel(both, region=np.s_[:, 256:]).shape == (1, 1)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((64, 64, 3), {}, "channel_axis"),
        ((64, 64), {"size": 0}, "size is 0"),
        ((64, 64), {"region": np.s_[70:90, :]}, "no part"),
        ((64, 64), {"region": (0, 0, 9, 9)}, "slice"),
        ((64, 64), {"start": np.ones(3)}, "2 axes"),
    ],
)
def test_bad_requests_are_refused(shape, options, message):
    with pytest.raises(ValueError, match=message):
        nlrd.estimate_kernel(np.ones(shape), **options)
