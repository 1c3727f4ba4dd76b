import numpy as np
import pytest

import nlrd_jax as nlrd
from nlrd_jax import kernels
from nlrd_jax.io._point_lists import read_points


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


def test_hot_pixels_that_outnumber_the_stars_are_not_measured(rng):
    frame = rng.poisson(field((130, 130), (1.3, 1.3), rng, count=8))
    frame[tuple(rng.integers(130, size=(2, 60)))] += rng.integers(300, 30_000, 60)
    assert error(nlrd.kernel_from_points(frame), kernels.gaussian(1.3, 15)) < 0.04


def test_the_knots_of_a_galaxy_do_not_outvote_a_few_stars(rng):
    knots = field((220, 220), lambda _: rng.uniform(1.9, 3.2, 2), rng, count=45)
    stars = field((220, 44), (1.2, 1.2), rng, count=4)
    found = nlrd.measure_psf(rng.poisson(np.hstack([200 + (knots - 200) / 8, stars])))
    assert error(found.kernel, kernels.gaussian(1.2, 15)) < 0.04 and np.all(found.points[:, 1] > 220)


def test_a_ring_is_one_star(rng):
    sky, ring = np.zeros((100, 100)), np.pad(kernels.disk(5), 2) * np.hypot(*np.mgrid[-7:8, -7:8]) ** 3
    sky[20::30, 20::30] = rng.uniform(2e4, 2e5, (3, 3))
    found = nlrd.measure_psf(nlrd.degrade(sky + 50, ring, noise=nlrd.Noise(2, 1)))
    assert len(found.points) == 9 and error(found.kernel, ring / ring.sum()) < 0.05


def test_a_bead_whose_two_highest_voxels_are_equal_is_not_clipped(rng):
    stack = rng.poisson(20 * field((24, 24, 24), (2.2, 1.2, 1.2), rng, count=1))
    stack.flat[np.argsort(stack, None)[-2]] = stack.max()
    assert error(nlrd.kernel_from_points(stack), kernels.gaussian((2.2, 1.2, 1.2), 15)) < 0.06


def test_points_can_be_listed_and_given(run, rng):
    light = np.hstack([field((66, 66), (width, width), rng, count=n) for width, n in ((1.2, 8), (2, 3))])
    np.save("a.npy", rng.poisson(light))
    code, said, _ = run("kernel", "a.npy", "-k", "beads", "-o", "narrow.npy", "--save-points", "used.csv")
    used = np.loadtxt("used.csv", delimiter=",", skiprows=1)
    assert code == 0 and "8 points, which agree" in said and np.all(used[:, 0] < 66)
    wide = nlrd.measure_psf(light[:, 66:]).points + [0, 66]
    np.savetxt("wide.csv", wide[:, ::-1] + 0.8, delimiter=";", header="x;y", comments="")
    assert run("kernel", "a.npy", "-k", "stars", "-o", "wide.npy", "--points", "wide.csv")[0] == 0
    assert error(np.load("wide.npy"), kernels.gaussian(2, 15)) < 0.05


def test_points_that_are_no_one_psf_are_refused(rng):
    light = np.hstack([field((22, 22), widths, rng, count=1) for widths in ((0.9, 3), (3, 0.9))])
    with pytest.raises(ValueError, match="differ by"):
        nlrd.measure_psf(rng.poisson(light), points=[(11, 11), (11, 33)])
    with pytest.raises(ValueError, match="outside the image"):
        nlrd.measure_psf(light, points=[(33, 11)])


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n3.5,20\n7,41.25\n",
        "Y;X\n20;3,5\n41,25;7\n",
        "id xcentroid ycentroid flux\n1 3.5 20 9\n2 7 41.25 8\n",
    ],
)
def test_a_table_of_points_is_read_by_the_names_of_its_columns(text, tmp_path):
    (path := tmp_path / "points.csv").write_text(text)
    assert read_points(path).tolist() == [[20, 3.5], [41.25, 7]]


def test_a_faint_neighbour_of_one_among_few_stars_stays_out_of_the_psf(rng):
    y, x = np.indices((60, 90))
    spots = [(30, 15, 9e4), (30, 45, 6e4), (30, 75, 5e4), (24, 11, 1200)]
    light = 200 + sum(height * np.exp(-((y - a) ** 2 + (x - b) ** 2) / 2.4) for a, b, height in spots)
    found = nlrd.measure_psf(rng.poisson(light))
    assert len(found.points) == 3 and found.kernel[:4, :6].max() < 1e-3 * found.kernel.max()
