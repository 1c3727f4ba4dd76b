import shutil

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import nlrd_jax as nlrd
from tests.released.record import SAMPLES

KERNEL = nlrd.kernels.disk(2)
CLEAN = 100 + 100 * np.tri(24)
PAIR = nlrd.Pair(nlrd.degrade(CLEAN, KERNEL), CLEAN, KERNEL, noise=3)
MARKED = nlrd.Pair(PAIR.observed, np.where(CLEAN > 150, 201, CLEAN), KERNEL, noise=3)


def sample_run(model=None, data=(PAIR,), **options):
    """The run whose first half is in the sample checkpoints."""
    usual = {"steps": 5, "updates": 8, "validation": [PAIR], "validate_every": 2, "checkpoint_every": 4}
    return nlrd.fit(model or nlrd.NLRD(), data, **usual | options)


def kill(made, *_):
    if made == 5:
        raise KeyboardInterrupt


@pytest.mark.parametrize("version", [1, 2])
def test_every_format_resumes(version, tmp_path):
    seen, path = [], shutil.copy(SAMPLES / f"checkpoint-v{version}.npz", tmp_path)
    resumed = sample_run(checkpoint=path, callback=lambda made, *_: seen.append(made))
    assert seen == [5, 6, 7, 8] and resumed.history == pytest.approx(sample_run().history, rel=1e-3)


@pytest.mark.slow
def test_a_run_that_began_from_a_presets_earlier_weights_resumes_under_its_name(tmp_path):
    options = {"steps": None, "validation": None, "learn": ["lam"], "checkpoint": tmp_path / "run.npz"}
    earlier = nlrd.load("fast-2").replace(hands_on_stars=True)
    with pytest.raises(KeyboardInterrupt):
        sample_run(earlier, callback=kill, **options)
    assert np.array_equal(sample_run("fast", **options).model.filters, earlier.filters)


def camera_run(**options):
    """The run whose first half is in `checkpoint-v2-camera.npz`."""
    degradation = nlrd.Degradation(nlrd.physics.Downsample(KERNEL, 2), noise=nlrd.Noise(2, 0.1, 5))
    start = nlrd.load(SAMPLES / "steered-v2.npz")
    return sample_run(
        start, [CLEAN], degradation=degradation, steps=None, validation=None, learn=["lam"], **options
    )


@pytest.mark.slow
def test_a_released_run_with_an_operator_and_a_camera_resumes(tmp_path):
    seen, path = [], shutil.copy(SAMPLES / "checkpoint-v2-camera.npz", tmp_path)
    resumed = camera_run(checkpoint=path, callback=lambda made, *_: seen.append(made))
    assert seen == [5, 6, 7, 8] and resumed.history == pytest.approx(camera_run().history, rel=1e-2)


def colour_run(**options):
    """The run whose first half is in `checkpoint-e580387.npz`."""
    clean = np.dstack([CLEAN, CLEAN.T, CLEAN[::-1]])
    pair = nlrd.Pair(nlrd.degrade(clean, KERNEL, channel_axis=-1), clean, KERNEL, channel_axis=-1)
    start = nlrd.load(SAMPLES / "steered-v2.npz").replace(hands_on_stars=True)
    return sample_run(start, [pair], steps=None, validation=None, learn=["lam"], **options)


@pytest.mark.slow
def test_a_released_run_on_a_colour_pair_resumes(tmp_path):
    seen, path = [], shutil.copy(SAMPLES / "checkpoint-e580387.npz", tmp_path)
    resumed = colour_run(checkpoint=path, callback=lambda made, *_: seen.append(made))
    assert seen == [5, 6, 7, 8] and resumed.history == pytest.approx(colour_run().history, rel=1e-2)


@pytest.mark.slow
def test_a_run_from_an_earlier_preset_resumes(tmp_path):
    options = {"learn": ["lam"], "checkpoint": tmp_path / "run"}
    with pytest.raises(KeyboardInterrupt):
        sample_run("balanced-1", callback=kill, **options)
    assert isinstance(sample_run("balanced", **options).model, nlrd.models.FilterBank)


def by_function(kernel, noise):
    return {"data": [CLEAN], "degradation": lambda x, rng: nlrd.Degradation(kernel, noise=noise)(x, rng)}


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ({}, {"data": [nlrd.Pair(PAIR.observed + 1, CLEAN, KERNEL, noise=3)]}, "data"),
        ({}, {"data": [nlrd.Pair(PAIR.observed, CLEAN, KERNEL**2, noise=3)]}, "kernel"),
        ({}, {"data": [nlrd.Pair(PAIR.observed, CLEAN, KERNEL, noise=nlrd.Noise(3, 1))]}, "noise"),
        ({}, {"validation": [MARKED]}, "validation set"),
        ({}, {"model": nlrd.NLRD(scheme="stabilised")}, "model scheme"),
        ({}, {"model": nlrd.NLRD(lam=3)}, "start"),
        (by_function(KERNEL, 3), by_function(KERNEL, 4), "noise"),
        (by_function(KERNEL, 3), by_function(KERNEL**2, 3), "kernel"),
    ],
)
def test_another_run_is_refused(first, second, words, tmp_path):
    sample_run(checkpoint=tmp_path / "run", **first)
    with pytest.raises(ValueError, match=f"another {words}"):
        sample_run(checkpoint=tmp_path / "run", **second)


@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": optax.noisy_sgd(1e-3, key=0)},
        {"optimizer": optax.adam(0.01, mu_dtype=jnp.bfloat16)},
        {"optimizer": optax.polyak_sgd(0.01)},
        {"learning_rate": np.float32(0.1)},
    ],
)
def test_any_optimiser_resumes_exactly(options, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        sample_run(checkpoint=tmp_path / "run", callback=kill, **options)
    assert sample_run(checkpoint=tmp_path / "run", **options).model == sample_run(**options).model


def test_a_bad_batch_changes_nothing():
    def loss(restored, clean):
        return jnp.mean((restored - clean) ** 2) * jnp.where(clean.max() > 200.5, jnp.nan, 1)

    options = {"batch_size": 1, "optimizer": optax.adam(0.1), "validation": None, "loss": loss}
    with pytest.warns(nlrd.StabilityWarning, match="skipped"):
        mixed = sample_run(data=[PAIR, MARKED], updates=14, **options)
    clean = sample_run(updates=14 - mixed.skipped, **options)
    assert 3 < mixed.skipped < 11 and np.array_equal(mixed.history[np.isfinite(mixed.history)], clean.history)
    assert mixed.model.lam == clean.model.lam


def test_an_update_that_overshoots_is_undone_and_shortened():
    with pytest.warns(nlrd.StabilityWarning, match="skipped"):
        result = sample_run(nlrd.NLRD(tau=0.1), learn=["tau"], optimizer=optax.adam(3.0), validation=None)
    assert 0.1 < result.model.tau <= 0.5 and np.nanmin(result.history) < result.history[0]


def test_a_loss_need_not_be_hashable():
    class Squared:
        __hash__ = None

        def __call__(self, restored, clean):
            return jnp.mean((restored - clean) ** 2)

    own, named = (sample_run(loss=loss, validation=None).history for loss in (Squared(), "mse"))
    assert own == pytest.approx(named, rel=1e-4)


def test_a_second_fit_compiles_nothing(compilations):
    optimizer = optax.adam(0.1)
    for again in (False, True):
        compilations.clear()
        other = nlrd.Pair(PAIR.observed + again, CLEAN, KERNEL, noise=3 + again)
        sample_run(
            nlrd.NLRD(lam=9 + again), [other], updates=3 + again, learning_rate=0.1 + again, seed=int(again)
        )
        sample_run(optimizer=optimizer)
    assert not compilations


def test_each_run_uses_its_own_table_of_rates():
    def move(rate):
        rates = jnp.full(300, rate)
        optimizer = optax.adam(lambda count: rates[count])
        return abs(np.log(sample_run(updates=1, validation=None, optimizer=optimizer).model.lam / 15))

    assert [move(0.1), move(0.001)] == pytest.approx([0.1, 0.001], rel=0.01)
