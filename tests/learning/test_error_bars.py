import numpy as np
import pytest

import nlrd_jax as nlrd
from tests.learning.test_fit import CLEAN, KERNEL


def fitted(seed, noise=4, **options):
    pair = nlrd.Pair(nlrd.degrade(CLEAN, KERNEL, noise=noise, seed=seed), CLEAN, KERNEL)
    return nlrd.fit(nlrd.NLRD(lam=6, beta=0.8), [pair], steps=20, **options)


def test_a_parameter_at_its_bound_is_named():
    errors = fitted(0, learn=["lam", "gamma"], learning_rate=0.2, error_bars=True).errors
    assert errors.at_bound == {"gamma": 0} and 0 < errors.standard_errors["lam"] < 0.2 * errors.values["lam"]
    assert "at its bound of 0" in str(errors) and "±" in str(errors)


@pytest.mark.slow
def test_they_agree_with_refits_on_fresh_noise():
    options = {"learn": ["lam", "beta"], "updates": 80, "find_defects": False}
    refits = np.array([[x.lam, x.beta] for x in (fitted(seed, **options).model for seed in range(14))])
    errors = fitted(20, error_bars=True, **options).errors
    assert list(errors.standard_errors.values()) == pytest.approx(refits.std(0, ddof=1), rel=0.4)
    assert errors.correlation[0, 1] == pytest.approx(np.corrcoef(refits.T)[0, 1], abs=0.4)


@pytest.mark.slow
def test_those_from_shots_agree_with_refits():
    def from_shots(seed, **options):
        frames = [nlrd.degrade(CLEAN, None, noise=12, seed=2 * seed + i) for i in (0, 1)]
        options |= {"learn": ["beta"], "updates": 50, "batch_size": 2, "hold_out": 0, "find_defects": False}
        return nlrd.fit(nlrd.NLRD(lam=0.02, beta=0.7), [nlrd.Shots(frames)], steps=10, **options)

    spread = np.std([from_shots(seed).model.beta for seed in range(10)], ddof=1)
    assert from_shots(12, error_bars=True).errors.standard_errors["beta"] == pytest.approx(spread, rel=0.5)


def test_a_network_has_none():
    with pytest.raises(ValueError, match="single numbers"):
        nlrd.fit("fast", [nlrd.Pair(CLEAN + 1, CLEAN, None)], error_bars=True)
