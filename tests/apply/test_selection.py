"""No model takes another's place in silence."""

import dataclasses

import numpy as np
import pytest

import nlrd_jax as nlrd
from tests.capture.test_record import CLEAN, GRAY, KERNEL, shot
from tests.released.captures import stars


def uncertain(capture):
    return dataclasses.replace(
        capture, characters=tuple(x._replace(uncertain=True) for x in capture.characters)
    )


def test_inspect_names_the_models():
    gray, (_, frame, psf, _) = shot(GRAY, KERNEL), stars()
    assert nlrd.inspect(gray, KERNEL, model=nlrd.load("balanced")).model == "the model 'balanced'"
    assert "'sky' in place of 'best'" in str(nlrd.inspect(frame, psf, model="best"))
    assert "'colour' for chroma" in nlrd.inspect(shot(CLEAN, KERNEL), KERNEL, channel_axis=-1).model


def test_an_uncertain_kernel_stays_with_the_model_that_was_asked_for():
    gray = shot(GRAY, KERNEL)
    capture = uncertain(nlrd.estimate_capture(gray, KERNEL))
    assert nlrd.inspect(gray, capture).model == "the model 'balanced'"


@pytest.mark.slow
def test_a_fine_tuned_model_dispatches_as_its_start_did_unless_it_learned_from_such_scenes():
    options = {"learn": ["lam"], "updates": 1, "learning_rate": 1e-12, "crop": 32}
    clean, frame, psf, _ = stars()
    idle = nlrd.fit("fast", [nlrd.Pair(shot(GRAY, KERNEL), GRAY, KERNEL)], **options).model
    with pytest.warns(UserWarning, match="gave this scene to 'sky'"):
        np.testing.assert_array_equal(nlrd.restore(frame, psf, model=idle), nlrd.restore(frame, psf))
    assert not nlrd.fit("fast", [nlrd.Pair(frame, clean, psf)], **options).model.hands_on_stars
