import numpy as np
import pytest

import nlrd_jax as nlrd
from nlrd_jax import kernels


def field(shape, widths, rng, count=40, spacing=22):
    """Gaussian points at fractions of a pixel, drawn from their formula, on a sloping sky."""
    grid, light = np.indices(shape), np.zeros(shape)
    cells = list(np.ndindex(*(max(n // spacing, 1) for n in shape)))
    for index in rng.permutation(len(cells))[:count]:
        place = spacing * (np.array(cells[index]) + 0.5) + rng.uniform(-1.5, 1.5, len(shape))
        sigmas = widths(place) if callable(widths) else widths
        squares = sum(((x - p) / s) ** 2 for x, p, s in zip(grid, place, sigmas, strict=True))
        light += rng.uniform(500, 8000) * np.exp(-squares / 2)
    return 200 + 0.3 * grid[-1] + light


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def test_clipped_and_crowded_stars_hot_pixels_and_galaxies_are_left_out(rng, photo):
    light, truth = field((200, 200), (1.3, 1.8), rng), kernels.gaussian((1.3, 1.8), 15)
    y, x = np.indices(light.shape)
    for row, column, height, width in [
        (22, 22, 3e5, 1),
        (110, 66, 9e3, 1),
        (113, 69, 9e3, 1),
        (154, 154, 9e3, 2),
    ]:
        light += height * np.exp(-(((y - row) / 1.3) ** 2 + ((x - column) / 1.8) ** 2) / (2 * width**2))
    frame = rng.poisson(light).clip(0, 16383)
    frame[44, 132] = 15000
    found = nlrd.kernel_from_points(frame.astype(np.uint16))
    assert found.shape == (15, 15) and error(found, truth) < 0.015
    f = nlrd.degrade(photo, truth, noise=1, boundary="open")
    assert nlrd.psnr(nlrd.restore(f, found), photo) > nlrd.psnr(nlrd.restore(f, truth), photo) - 0.2


def test_beads_in_a_stack(rng):
    stack = rng.poisson(field((24, 90, 90), (2.2, 1.2, 1.2), rng, count=9))
    assert error(nlrd.kernel_from_points(stack, 15), kernels.gaussian((2.2, 1.2, 1.2), 15)) < 0.02


def test_a_field_of_kernels_follows_the_stars(rng):
    light = field((220, 220), lambda place: [1.2 + 0.6 * place[1] / 219] * 2, rng, count=90)
    lens = nlrd.kernel_from_points(rng.poisson(light), grid=(2, 3))
    for row in lens.kernels:
        assert (
            max(error(k, kernels.gaussian(s, 15)) for k, s in zip(row, (1.2, 1.5, 1.8), strict=True)) < 0.05
        )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x, rng: rng.normal(size=x.shape), {}, "none stands out"),
        (lambda x, rng: 0 * x, {}, "none stands out"),
        (lambda x, rng: x.clip(0, 400), {}, "clipped"),
        (lambda x, rng: x, {"size": 99}, "does not fit"),
        (lambda x, rng: x, {"grid": (4, 4)}, "smaller grid"),
    ],
)
def test_frames_that_cannot_be_measured_are_refused(change, options, message, rng):
    with pytest.raises(ValueError, match=message):
        nlrd.kernel_from_points(change(rng.poisson(field((90, 90), (1.5, 1.5), rng)), rng), **options)
