"""Holding data out, stopping early, and drawing from a generator."""

import itertools

import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nlrd_jax as nlrd
from nlrd_jax.learning import _data, _holding
from tests.learning.test_fit import CLEAN, KERNEL, PAIR


def fit(data=(PAIR,), **options):
    return nlrd.fit(nlrd.NLRD(), data, **{"steps": 20, "updates": 12, "validate_every": 2} | options)


@given(st.lists(st.integers(4, 300), min_size=1, max_size=2), st.sampled_from([None, 24, 71]))
def test_cells_are_apart_and_leave_most_of_the_image(shape, crop):
    cells, counts = _holding.cells(tuple(shape), 0.125, crop), np.zeros(shape, int)
    for cell in cells:
        counts[cell] += 1
    assert counts.max() == 1 and counts.mean() <= 0.25
    assert np.array_equal(_holding.held(cells, tuple(slice(0, n) for n in shape)), counts)


def test_held_out_pixels_reach_validation_and_not_training(rng):
    is_held = _holding.held(_holding.cells(CLEAN.shape, 0.25, None), np.s_[0:48, 0:48])
    changed = nlrd.Pair(PAIR.observed, CLEAN + is_held * rng.choice([-6, 6], CLEAN.shape), KERNEL)
    plain, other = fit(hold_out=0.25), fit([changed], hold_out=0.25)
    assert np.array_equal(plain.history, other.history)
    assert other.validation[0] - plain.validation[0] == pytest.approx(36, abs=15)


def test_a_run_that_only_gets_worse_stops_and_returns_its_start():
    with pytest.warns(nlrd.DataWarning, match="no update beat the start"):
        result = fit(hold_out=0.125, updates=100, optimizer=optax.sgd(-1e-4), patience=6)
    assert len(result.history) == 6
    assert [getattr(result.model, x) for x in result.model.ranges] == [
        getattr(nlrd.NLRD(), x) for x in result.model.ranges
    ]


def test_a_callback_sees_the_validation_and_ends_the_run(tmp_path):
    seen = {}

    def callback(made, loss, model, validation):
        seen[made] = validation
        if made == 5:
            raise StopIteration

    options = {"validation": [PAIR], "checkpoint": tmp_path / "run"}
    result = fit(callback=callback, **options)
    assert seen == {1: None, 2: result.validation[2], 3: None, 4: result.validation[4], 5: None}
    assert len(result.history) == 5 and result.validation[5] < result.validation[0]
    assert fit(**options).validation == fit(validation=[PAIR]).validation


def test_what_a_callback_returns_does_not_end_the_run():
    assert len(fit(callback=lambda *_: True).history) == 12


def endless(drawn):
    for seed in itertools.count():
        drawn.append(seed)
        yield nlrd.Pair(nlrd.degrade(CLEAN, KERNEL, seed=seed), CLEAN, KERNEL, noise=3)


def test_a_generator_is_drawn_from_as_needed_and_resumes(tmp_path, monkeypatch):
    def kill(made, *_):
        if made == 8:
            raise KeyboardInterrupt

    monkeypatch.setattr(_data, "_KEPT_BYTES", 10**5)
    drawn, options = [], {"batch_size": 2, "checkpoint_every": 7}
    whole = fit(endless(drawn), **options)
    assert len(drawn) == 24 and whole.history[-1] < 0.95 * whole.history[0]
    with pytest.raises(KeyboardInterrupt):
        fit(endless([]), checkpoint=tmp_path / "run", callback=kill, **options)
    assert fit(endless([]), checkpoint=tmp_path / "run", **options).model == whole.model


@pytest.mark.parametrize("count", [3, 11])
def test_a_generator_that_ends_is_used_again(count):
    result = fit(itertools.islice(endless([]), count), batch_size=2)
    assert len(result.history) == 12 and result.history[-1] < 0.95 * result.history[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"hold_out": 0.9}, "share"),
        ({"hold_out": 0.1, "validation": [PAIR]}, "not both"),
        ({"patience": 5}, "needs"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        fit(**options)
