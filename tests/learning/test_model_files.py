import json
from pathlib import Path

import jax
import numpy as np
import pytest

import nlrd_jax as nlrd
from nlrd_jax.core.model import DEFINED
from nlrd_jax.io import _archive
from nlrd_jax.presets import NAMES
from tests.core.test_networks_as_parameters import Neural
from tests.learning.test_checkpoints import sample_run

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.mark.parametrize("name", NAMES)
def test_round_trip(name, tmp_path):
    model = nlrd.load(name)
    nlrd.save(model, tmp_path / "any.name")
    leaves, structure = jax.tree.flatten(nlrd.load(tmp_path / "any.name"))
    assert structure == jax.tree.structure(model)
    assert all(map(np.array_equal, leaves, jax.tree.leaves(model)))
    assert [path.name for path in tmp_path.iterdir()] == ["any.name"]


def test_format_1_models_open():
    model = nlrd.load(SAMPLES / "model-v1.npz")
    assert model.steps == 5 and json.loads(model.provenance)["updates"] == 8
    assert jax.tree.leaves(model) == pytest.approx(jax.tree.leaves(sample_run().model), rel=1e-3)
    bank = nlrd.load(SAMPLES / "bank-v1.npz")
    expected = nlrd.models.FilterBank.untrained(steps=1, channels=2)
    assert all(map(np.allclose, jax.tree.leaves(bank), jax.tree.leaves(expected)))


def test_format_2_models_open():
    assert nlrd.load(SAMPLES / "model-v3.npz") == Neural(network={"layer": {"gain": -1.0, "bias": 0.0}})
    assert nlrd.load(SAMPLES / "model-v2.npz") == nlrd.NLRD(lam=2, steps=5, keeps_levels=True)


def defined(name, module="mine", **fields):
    annotations = {"__annotations__": dict.fromkeys(fields, float), "__module__": module}
    return type(name, (nlrd.Model,), annotations | fields)


def test_a_class_may_gain_fields_and_move(tmp_path):
    nlrd.save(defined("Growing", "__main__", k=nlrd.parameter(1.0))(k=7), tmp_path / "a.npz")
    later = defined("Growing", "__main__", k=nlrd.parameter(1.0), more=nlrd.parameter(0.5), flag=2)
    assert nlrd.load(tmp_path / "a.npz") == later(k=7, more=0.5, flag=2)
    del DEFINED["__main__", "Growing"]
    moved = defined("Growing", k=nlrd.parameter(1.0))
    assert nlrd.load(tmp_path / "a.npz") == moved(k=7)
    defined("Growing")
    with pytest.raises(ValueError, match="does not fit the class Growing"):
        nlrd.load(tmp_path / "a.npz")


def test_a_namesake_and_a_built_in_stay_apart(tmp_path):
    namesake = defined("Tikhonov")
    for cls in (namesake, nlrd.models.Tikhonov):
        nlrd.save(cls(), tmp_path / f"{cls is namesake}.npz")
        assert type(nlrd.load(tmp_path / f"{cls is namesake}.npz")) is cls
    del DEFINED["mine", "Tikhonov"]
    with pytest.raises(ValueError, match="define or import"):
        nlrd.load(tmp_path / "True.npz")


def test_damaged_files_are_named(tmp_path):
    whole, path = (SAMPLES / "model-v1.npz").read_bytes(), tmp_path / "model.npz"
    for damaged in (
        b"",
        whole[:-30],
        whole[:90] + bytes(20) + whole[110:],
        (SAMPLES / "checkpoint-v1.npz").read_bytes(),
    ):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="model.npz: is not a whole"):
            nlrd.load(path)
    np.savez(path, header=np.array([print], object))
    with pytest.raises(ValueError, match="model.npz"):
        nlrd.load(path)
    _archive.write(path, "model", 99, {}, {}, True)
    with pytest.raises(ValueError, match="upgrade"):
        nlrd.load(path)


def test_a_non_finite_model_is_not_saved(tmp_path):
    with pytest.raises(ValueError, match="finite"):
        nlrd.save(jax.tree.map(lambda leaf: leaf * np.nan, nlrd.NLRD()), tmp_path / "model.npz")
    assert not any(tmp_path.iterdir())
