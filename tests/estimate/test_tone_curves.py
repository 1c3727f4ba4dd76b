"""A camera blurs light, and encodes it afterwards."""

import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image
from scipy import ndimage
from skimage import color

import nlrd_jax as nlrd
from nlrd_jax import kernels
from nlrd_jax._capture.tone_curves import ToneCurve
from nlrd_jax._estimate import tone, tone_classifier
from nlrd_jax._estimate.blind import areas
from nlrd_jax.physics._noise import Noise

CLEAN, DISK, SRGB = nlrd.samples.load("camera")[70:198, 170:298], kernels.disk(3), ToneCurve("srgb")


def photographed(kernel, as_light=True):
    curve = SRGB if as_light else ToneCurve()
    blurred = curve.encode(nlrd.degrade(curve.decode(CLEAN), kernel, noise=0, boundary="open"))
    return nlrd.degrade(blurred, None, noise=1.5).round().clip(0, 255).astype(np.uint8)


def test_the_curve_is_that_of_the_standard():
    values = np.linspace(0, 1, 52)
    np.testing.assert_allclose(
        SRGB.decode(255 * values), 255 * color.rgb2xyz(np.c_[values, values, values])[:, 1]
    )


def test_an_even_noise_rises_with_the_light_that_it_stands_for(rng):
    for value in (60, 130, 220):
        light = SRGB.decode(rng.normal(value, 2, 20_000))
        assert tone.linear_noise(Noise(2), 255).variance(light.mean()) ** 0.5 == pytest.approx(
            light.std(), rel=0.2
        )


@pytest.mark.quick(2)
@pytest.mark.parametrize("kernel", [DISK, kernels.shake(13, seed=2)], ids=["disk", "shake"])
@pytest.mark.parametrize(
    ("as_light", "right", "wrong"), [(True, "srgb", "linear"), (False, "linear", "srgb")]
)
def test_the_picture_shows_which_curve_it_has(kernel, as_light, right, wrong):
    f = photographed(kernel, as_light)
    capture = nlrd.estimate_capture(f, kernel)
    assert capture.tone_curve.name == right
    chosen, other = nlrd.restore(f, capture), nlrd.restore(f, kernel, tone_curve=wrong)
    assert np.array_equal(chosen, nlrd.restore(f, kernel))
    assert nlrd.psnr(chosen.clip(0, 255), CLEAN) > nlrd.psnr(other.clip(0, 255), CLEAN) + 2


def test_a_file_decides_where_its_pixels_do_not(run, monkeypatch):
    monkeypatch.setattr(tone_classifier, "log_odds", lambda samples, kernel, prior: prior)
    f, exif = photographed(DISK), Image.Exif()
    exif[ExifTags.Base.Model] = "Some camera"
    Image.fromarray(f).save("camera.png", exif=exif)
    Image.fromarray(f).save("plain.png")

    def is_decoded(name, *words):
        code, said, _ = run("restore", name, "-k", "disk:3", "-m", "tikhonov", "--overwrite", *words)
        assert code == 0
        return "in linear intensity" in said

    assert is_decoded("camera.png") and not is_decoded("plain.png")
    assert not is_decoded("camera.png", "--tone-curve", "linear")
    monkeypatch.setattr(tone_classifier, "log_odds", lambda *_: 9.0)
    tifffile.imwrite("a.ome.tif", f)
    assert is_decoded("plain.png") and not is_decoded("a.ome.tif")


def test_a_mistaken_curve_is_refused():
    f = photographed(DISK)
    with pytest.raises(ValueError, match="choose from auto, camera, linear, srgb"):
        nlrd.restore(f, DISK, tone_curve="gamma")
    with pytest.raises(ValueError, match="estimate another capture"):
        nlrd.restore(f, nlrd.estimate_capture(f, DISK), tone_curve="linear")


@pytest.mark.parametrize("model", ["balanced", "fast", "best"])
@pytest.mark.quick(1)
def test_shadows_stay_smooth_under_a_wide_and_uncertain_blur(model, rng):
    y, x = np.mgrid[:200, :200]
    scene = np.where(np.hypot(y - 100, x - 30) < 60, 210.0, 45.0)
    f = rng.normal(SRGB.encode(ndimage.convolve(SRGB.decode(scene), kernels.disk(8))), 1.5)
    capture = nlrd.estimate_capture(f, kernels.disk(8.5), tone_curve="srgb", trust_kernel=True)
    u = nlrd.restore(f, capture.replace(kernel_error=0.04), model=model)
    assert u[10:-10, 110:-10].std() < 1
    assert nlrd.psnr(u, scene) > nlrd.psnr(f, scene) + 3


def test_the_curve_is_put_back_on_areas_in_gray_levels(photo):
    stored = photo.astype(float)
    linear, plain = (
        areas.in_gray_levels(areas.Picture(lambda w, x=x: x[None, *w], x.shape), [np.s_[0:112, 0:112]])[0]
        for x in (SRGB.decode(stored), stored)
    )
    linear[:8] = np.nan
    (encoded,) = areas.as_stored([linear], [stored[None]])
    assert np.isnan(encoded[:8]).all()
    assert np.median(np.abs(encoded - plain)[8:]) < 2 < 10 < np.median(np.abs(linear - plain)[8:])
