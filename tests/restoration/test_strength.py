import numpy as np
import pytest
from PIL import Image

import nlrd_jax as nlrd

KERNEL = nlrd.kernels.disk(3)


def test_it_goes_from_the_input_to_the_default_and_beyond(photo):
    f = nlrd.degrade(photo, KERNEL, noise=3, boundary="open")
    results = [nlrd.restore(f, KERNEL, strength=x) for x in (0, 0.3, 0.7, 1, 1.5)]
    assert np.array_equal(results[0], f) and np.array_equal(results[3], nlrd.restore(f, KERNEL))
    assert np.all(np.diff([nlrd.psnr(x, photo) for x in results[:4]]) > 0.3)
    assert np.all(np.diff([np.quantile(np.abs(np.diff(x)), 0.99) for x in results]) > 0)
    grain = [np.diff(x[:12, -12:]).std() for x in results]
    assert grain[2] > 2 * grain[3] and grain[4] < grain[0] / 4


def test_defects_and_gaps_do_not_come_half_back(photo):
    f = nlrd.degrade(photo, KERNEL, noise=3, boundary="open")
    f[30, 30], f[60, 60] = 4000, np.nan
    assert np.abs(nlrd.restore(f, KERNEL, strength=0.3) - photo)[[30, 60], [30, 60]].max() < 40


def test_the_command_takes_it_when_enlarging_too(run, photo):
    Image.fromarray(photo.astype(np.uint8)).save("a.png")
    assert (
        run("restore", "a.png", "-k", "gaussian:1", "-m", "tikhonov", "--strength", 0, "--scale", 2)[0] == 0
    )
    edited = np.asarray(Image.open("a.png").resize((224, 224), Image.BILINEAR), float)
    assert np.abs(np.asarray(Image.open("a.restored.png")) - edited)[1:-1, 1:-1].max() <= 1


@pytest.mark.parametrize("strength", [-0.1, 50, np.nan, "half"])
def test_one_out_of_range_is_refused(strength, photo):
    with pytest.raises(ValueError, match="from 0, the input, to 2"):
        nlrd.restore(photo, KERNEL, strength=strength)
