import importlib
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlrd_jax as nlrd
from tests.released.captures import SCENES
from tests.released.record import (
    SAMPLES,
    solves,
    solves_of_light,
    solves_through_a_focus_map,
    solves_with_more,
    surface,
)

RELEASES = ("b667f6c", "7d577cd", "e580387")
RENAMED = {"balanced": "balanced-1"}
GOLDEN = np.load(SAMPLES / "solves-v1.npz")
LATER = np.load(SAMPLES / "solves-v2.npz")
THIRD = np.load(SAMPLES / "solves-e580387.npz")


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_name_argument_and_flag_remains(release):
    today = surface()
    for name, released in json.loads((SAMPLES / f"surface-{release}.json").read_text()).items():
        assert set(released.get("members", ())) <= set(today[name].get("members", ())), name
        if "home" in released:
            module, _, leaf = name.rpartition(".")
            at_home = getattr(importlib.import_module(released["home"]), leaf)
            assert at_home is getattr(importlib.import_module(module), leaf)
        for argument, (place, default) in released.get("arguments", {}).items():
            place_now, default_now = today[name]["arguments"][argument]
            assert place in (None, place_now) and default in (None, default_now), (name, argument)
        # A callable object, such as a `custom_jvp`, was recorded without its signature.
        added = today[name]["arguments"].keys() - released["arguments"] if "arguments" in released else ()
        assert all(today[name]["arguments"][argument][1] is not None for argument in added), name


@pytest.mark.slow
def test_the_longest_filter_bank_solves_as_it_did(float64):
    """Within a gap its 14 steps amplify float32's rounding to 0.1, so it is held to float64 instead."""
    assert_allclose(solves(nlrd.load("best-1")), np.load(SAMPLES / "solves-v1-best-float64.npy"), atol=1e-3)


@pytest.mark.quick(2)
@pytest.mark.parametrize("name", [name for name in GOLDEN.files if name != "best"])
def test_released_models_solve_as_they_did(name):
    model = nlrd.load(SAMPLES / name if name.endswith(".npz") else RENAMED.get(name, name))
    assert_allclose(solves(model), GOLDEN[name], atol=0.02)


@pytest.mark.quick(1)
@pytest.mark.parametrize("name", ["steered-v2", "resonant-v2", "light-v2"])
def test_models_of_format_2_solve_as_they_did(name):
    assert_allclose(solves(nlrd.load(SAMPLES / f"{name}.npz")), LATER[name], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["steered-v2", "light-v2"])
def test_released_noise_borders_and_operators_act_as_they_did(name):
    for case, result in solves_with_more(nlrd.load(SAMPLES / f"{name}.npz")).items():
        assert_allclose(result, LATER[f"{name} {case}"], atol=0.05, err_msg=case)


@pytest.mark.parametrize("name", ["sky-v2", pytest.param("stack-v2", marks=pytest.mark.slow)])
def test_released_models_of_light_solve_as_they_did(name):
    assert_allclose(solves_of_light(nlrd.load(SAMPLES / f"{name}.npz")), THIRD[name], rtol=1e-3, atol=0.05)


@pytest.mark.slow
def test_a_released_focus_map_acts_as_it_did():
    result = solves_through_a_focus_map(nlrd.load(SAMPLES / "steered-v2.npz"))
    assert_allclose(result, THIRD["focus map"], atol=0.05)


@pytest.mark.filterwarnings("ignore::nlrd_jax.KernelWarning")
@pytest.mark.parametrize("folder", sorted(SAMPLES.glob("captures-v*")), ids=lambda folder: folder.name)
def test_released_captures_restore_as_well_as_they_did(folder):
    """Each does under the weights of its release. Retrained ones may trade a little for the rest."""
    is_earlier = folder.name < "captures-v3"
    gains, scores = [], json.loads((folder / "psnr.json").read_text())
    for name, scene in SCENES.items():
        (clean, image, *_), capture = scene(), nlrd.load(folder / f"{name}.npz")
        own = ("defocus" if name == "focus-map" else "balanced-2") if is_earlier else "balanced"
        own = nlrd.load(own).replace(hands_on_stars=True)
        results = (nlrd.restore(image, capture, model=model) for model in (own, "balanced"))
        gains.append([nlrd.psnr(result, clean) - scores[name] for result in results])
    then, now = np.transpose(gains)
    assert then.min() > -0.1 and now.mean() > -0.02 and now.min() > -0.2
