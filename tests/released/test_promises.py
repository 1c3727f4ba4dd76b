import importlib
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlrd_jax as nlrd
from tests.released.record import SAMPLES, solves, surface

RELEASED = json.loads((SAMPLES / "surface.json").read_text())
RENAMED = {"balanced": "balanced-1", "best": "best-1"}
GOLDEN = np.load(SAMPLES / "solves-v1.npz")


def test_every_released_name_argument_and_flag_remains():
    today = surface()
    for name, released in RELEASED.items():
        assert set(released.get("members", ())) <= set(today[name].get("members", ())), name
        if "home" in released:
            module, _, leaf = name.rpartition(".")
            at_home = getattr(importlib.import_module(released["home"]), leaf)
            assert at_home is getattr(importlib.import_module(module), leaf)
        for argument, (place, default) in released.get("arguments", {}).items():
            place_now, default_now = today[name]["arguments"][argument]
            assert place in (None, place_now) and default in (None, default_now), (name, argument)
        added = today[name].get("arguments", {}).keys() - released.get("arguments", {}).keys()
        assert all(today[name]["arguments"][argument][1] is not None for argument in added), name


@pytest.mark.parametrize("name", GOLDEN.files)
def test_released_models_solve_as_they_did(name):
    model = nlrd.load(SAMPLES / name if name.endswith(".npz") else RENAMED.get(name, name))
    assert_allclose(solves(model), GOLDEN[name], atol=0.02)
