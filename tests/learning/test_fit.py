import json

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import nlrd_jax as nlrd

KERNEL = nlrd.kernels.disk(2)
CLEAN = nlrd.samples.load("camera")[120:168, 220:268]
PAIR = nlrd.Pair(nlrd.degrade(CLEAN, KERNEL), CLEAN, KERNEL)


def quality(model, pair=PAIR):
    return nlrd.psnr(nlrd.solve(model, pair.observed, pair.kernel).u, CLEAN)


@pytest.mark.quick(1)
@pytest.mark.parametrize("loss", ["mse", "ssim", lambda u, clean: jnp.abs(u - clean).mean()])
def test_the_four_parameters_are_learned(loss):
    result = nlrd.fit(nlrd.NLRD(), [PAIR], steps=20, updates=40, loss=loss)
    assert quality(result.model) > quality(nlrd.NLRD(steps=20)) + 0.5
    changed = [name for name in nlrd.NLRD.ranges if getattr(result.model, name) != getattr(nlrd.NLRD(), name)]
    assert sorted(changed) == ["alpha", "beta", "gamma", "lam"]
    assert len(result.history) == 40 and json.loads(result.model.provenance)["updates"] == 40


@pytest.mark.slow
def test_a_known_parameter_is_recovered():
    target = nlrd.solve(nlrd.NLRD(k1=0.3), PAIR.observed, KERNEL, steps=8).u
    result = nlrd.fit(
        nlrd.NLRD(), [nlrd.Pair(PAIR.observed, target, KERNEL)], learn=["k1"], steps=8, updates=120
    )
    assert_allclose(result.model.k1, 0.3, rtol=0.02)


@pytest.mark.filterwarnings("ignore::nlrd_jax.StabilityWarning")
@pytest.mark.slow
def test_a_wild_optimiser_cannot_leave_the_ranges():
    model = nlrd.fit(nlrd.NLRD(), [PAIR], steps=5, updates=8, optimizer=optax.sgd(1e3)).model
    assert 0 <= model.alpha <= 1 and model.lam >= 0 and np.isfinite(quality(model))


@pytest.mark.slow
def test_crops_of_mixed_sizes_are_seeded():
    def history(seed):
        options = {"steps": 4, "updates": 3, "crop": 32, "batch_size": 3, "seed": seed}
        return nlrd.fit(
            nlrd.NLRD(), [CLEAN, CLEAN[:20, :40]], degradation=nlrd.Degradation(KERNEL), **options
        ).history

    assert np.array_equal(history(1), history(1)) and not np.array_equal(history(1), history(2))


@pytest.mark.slow
def test_a_crop_of_a_pair_does_not_wrap():
    whole, cropped = (
        nlrd.fit("balanced", [PAIR], learn=["lam"], updates=4, crop=crop).history for crop in (None, 32)
    )
    assert cropped.mean() < 2 * whole.mean()


def test_the_best_validation_model_is_kept():
    noisy = nlrd.Pair(nlrd.degrade(CLEAN, KERNEL, noise=25), CLEAN, KERNEL)
    result = nlrd.fit(
        nlrd.NLRD(), [noisy], learn=["lam"], steps=20, updates=60, validation=[PAIR], validate_every=4
    )
    assert min(result.validation.values()) < result.validation[60]
    assert_allclose(255**2 / 10 ** (quality(result.model) / 10), min(result.validation.values()), rtol=1e-3)


def test_invalid_updates_are_skipped_and_reported():
    def loss(restored, clean):
        return jnp.mean((restored - clean) ** 2) * jnp.where(clean[0, 0] == 1, jnp.nan, 1)

    marked = nlrd.Pair(PAIR.observed, np.where(np.indices(CLEAN.shape).any(0), CLEAN, 1), KERNEL)
    with pytest.warns(nlrd.StabilityWarning, match="skipped"):
        result = nlrd.fit(nlrd.NLRD(), [PAIR, marked], steps=5, updates=10, batch_size=1, loss=loss)
    assert 0 < result.skipped < 10 and np.isfinite(quality(result.model))
    with pytest.raises(nlrd.DivergenceError, match="limit of 0.5"):
        nlrd.fit(nlrd.NLRD(tau=5), [PAIR], steps=5, updates=2)


@pytest.mark.slow
def test_exploding_gradients_are_reported():
    bright = nlrd.samples.load("camera")[:96, 150:246]
    kernel = nlrd.kernels.motion(20, 60)
    pair = nlrd.Pair(nlrd.degrade(bright, kernel), bright, kernel)
    with pytest.raises(nlrd.DivergenceError, match="tau at most 0.25"):
        nlrd.fit(nlrd.NLRD(lam=2, gamma=0.1), [pair], steps=400, updates=1)
    assert nlrd.fit(nlrd.NLRD(lam=2, gamma=0.1, tau=0.25), [pair], steps=400, updates=1).skipped == 0


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    def train(**options):
        shared = {
            "degradation": nlrd.Degradation(KERNEL),
            "steps": 4,
            "updates": 9,
            "crop": 32,
            "validation": [PAIR],
        }
        return nlrd.fit(nlrd.NLRD(), [CLEAN], validate_every=2, checkpoint_every=3, **shared, **options)

    def kill(made, loss, model):
        if made == 7:
            raise KeyboardInterrupt

    path, seen = tmp_path / "run", []
    with pytest.raises(KeyboardInterrupt):
        train(checkpoint=path, callback=kill)
    resumed, unbroken = train(checkpoint=path, callback=lambda made, *_: seen.append(made)), train()
    assert seen == [7, 8, 9] and resumed.model == unbroken.model and resumed.validation == unbroken.validation
    assert np.array_equal(resumed.history, unbroken.history)
    with pytest.raises(ValueError, match="another seed"):
        train(checkpoint=path, seed=1)


@pytest.mark.slow
def test_learning_without_truth_recovers_most_of_the_gain(photo):
    kernel = nlrd.kernels.disk(3)
    f = nlrd.degrade(photo, kernel)
    supervised = nlrd.fit(nlrd.NLRD(), [nlrd.Pair(f, photo, kernel)], updates=60).model
    blind = nlrd.fit(nlrd.NLRD(), [nlrd.Pair(f, None, kernel)], updates=60, loss="sure").model
    start, best, found = (
        nlrd.psnr(nlrd.solve(m, f, kernel).u, photo) for m in (nlrd.NLRD(), supervised, blind)
    )
    assert found - start > 0.7 * (best - start) > 0.5


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ([], {}, "empty"),
        ([CLEAN], {}, "degradation"),
        ([PAIR], {"learn": ["lambda"]}, "choose from"),
        ([PAIR], {"learn": []}, "nothing"),
        ([PAIR], {"loss": "l7"}, "unknown loss"),
        ([PAIR], {"updates": 0}, "updates"),
        ([nlrd.Pair(CLEAN, CLEAN[1:], KERNEL)], {}, "shape"),
        ([nlrd.Pair(CLEAN, None, KERNEL)], {}, "sure"),
    ],
)
def test_bad_input(data, options, words):
    with pytest.raises(ValueError, match=words):
        nlrd.fit(nlrd.NLRD(), data, **options)
