"""`apply` is `restore` on one tile, under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlrd_jax as nlrd
from nlrd_jax import physics
from tests.capture.test_record import CLEAN, GRAY, KERNEL, SCENES, night, shot

SMALL = nlrd.NLRD(steps=3, tau=0.2)


def overexposed():
    image = shot(1.3 * CLEAN, KERNEL).clip(0, 230)
    image[20:24, 30:34, 1] = image[60:70, 50:55] = np.nan
    return image, KERNEL, {"channel_axis": -1}


def sums():
    scanner = physics.Linear(lambda u: jnp.concatenate([u[::2] + u[1::2], u.T[::2]]), (24, 24))
    return nlrd.degrade(GRAY[:24, :24], scanner, noise=2), scanner, {}


def with_everything():
    """Highlights, a hot pixel and fill values."""
    image = night()
    image[50, 90], image[100:, :20] = 200, -9999
    return image, nlrd.kernels.motion(9, 30), {}


def bright_points():
    scene = GRAY.copy()
    scene[20::40, 20::40] += 2e4
    return shot(scene, KERNEL), KERNEL, {}


CASES = SCENES | {
    "points": bright_points,
    "overexposed": overexposed,
    "linear": sums,
    "everything": with_everything,
}


@pytest.mark.filterwarnings("ignore::nlrd_jax.KernelWarning")
@pytest.mark.parametrize(
    ("case", "model"),
    [
        ("everything", "tv"),
        *(
            pytest.param(x, "fast" if x in ("photons", "colour", "points") else "tv", marks=pytest.mark.slow)
            for x in CASES
            if x not in ("gray", "everything")
        ),
    ],
)
def test_it_agrees_with_restore(case, model):
    image, kernel, options = CASES[case]()
    expected = nlrd.restore(image, capture := nlrd.estimate_capture(image, kernel, **options), model=model)
    error = np.asarray(jax.jit(nlrd.apply)(nlrd.load(model), image, capture), float) - expected
    assert np.abs(error).max() < 0.004 * np.ptp(expected) and error.std() < 2e-4 * np.ptp(expected)


@pytest.mark.quick(1)
@pytest.mark.filterwarnings("ignore::nlrd_jax.KernelWarning")
@pytest.mark.parametrize("case", ["colour", "stated", "narrowed", "per channel", "everything"])
def test_outside_a_transformation_it_is_restore(case):
    image, kernel, options = CASES[case]()
    expected = nlrd.restore(image := np.float32(image), kernel, **options)
    result = nlrd.apply("balanced", image, nlrd.estimate_capture(image, kernel, **options))
    np.testing.assert_array_equal(result, expected)


def test_a_batch_of_images_and_of_captures():
    images = np.stack([shot(GRAY[:40, :40], KERNEL, 2), shot(3 * GRAY[40:80, :40], KERNEL, 9)])
    captures = [
        nlrd.estimate_capture(image, KERNEL, boundary="periodic", find_defects=False) for image in images
    ]
    batch = jax.vmap(nlrd.apply, (None, 0, 0))(SMALL, images, jax.tree.map(lambda *x: np.stack(x), *captures))
    assert_allclose(
        batch, [nlrd.restore(*x, model=SMALL) for x in zip(images, captures, strict=True)], atol=0.05
    )


@pytest.mark.quick(1)
@pytest.mark.parametrize("bands", [1, 3])
def test_gradients_match_finite_differences(bands, float64, rng):
    clean, camera = CLEAN[:16, :20, :bands], nlrd.Noise(2, 0.1, 5)
    image = shot(clean, KERNEL, camera)
    capture = nlrd.estimate_capture(image, KERNEL, noise=camera, channel_axis=-1, boundary="periodic")
    image[3, 4, -1] = np.nan

    @jax.jit
    @jax.value_and_grad
    def loss(arguments):
        return jnp.mean((nlrd.apply(*arguments) - clean) ** 2)

    model = SMALL.replace(reference_noise=3.0)
    arguments = jax.tree.map(jnp.float64, (model, image, capture.replace(kernel_error=0.01)))
    gradient = loss(arguments)[1]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    for part in (
        lambda x: x[0].lam,
        lambda x: x[1],
        lambda x: x[2].kernel,
        lambda x: x[2].kernel_error,
        lambda x: x[2].noise[0].gain,
    ):
        chosen, direction = part(arguments), rng.normal(size=part(arguments).shape)

        def moved(step, chosen=chosen, direction=direction):
            return loss(jax.tree.map(lambda x: x + step * direction if x is chosen else x, arguments))[0]

        slope = np.vdot(part(gradient), direction)
        assert slope != 0 and slope == pytest.approx(float(moved(1e-7) - moved(-1e-7)) / 2e-7, rel=1e-3)


def test_an_unstable_solve_raises_or_is_nan():
    image = shot(GRAY[:24, :24], KERNEL)
    capture, model = (
        nlrd.estimate_capture(image, KERNEL, boundary="periodic", find_defects=False),
        nlrd.NLRD(tau=20, steps=3),
    )
    with pytest.raises(nlrd.DivergenceError, match="lower tau"):
        nlrd.apply(model, image, capture)
    assert np.isnan(jax.jit(nlrd.apply)(model, image, capture)).all()


@pytest.mark.slow
def test_the_loss_of_fit_is_the_error_of_apply():
    clean = CLEAN[:32, :32]
    image, model = shot(clean, KERNEL), SMALL.replace(keeps_levels=True)
    capture = nlrd.estimate_capture(image, KERNEL, channel_axis=-1, boundary="periodic", data_range=255)
    result = nlrd.fit(model, [nlrd.Pair(image, clean, KERNEL, channel_axis=-1)], updates=1, data_range=255)
    assert result.history[0] == pytest.approx(
        float(np.mean((nlrd.apply(model, image, capture) - clean) ** 2)), rel=1e-3
    )
