import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import nlrd_jax as nlrd
from nlrd_jax import archive
from nlrd_jax.presets import NAMES

SAMPLES = Path(__file__).parents[1] / "samples"


def sample_run(**options):
    """The run whose first half is in the sample checkpoint."""
    clean, kernel = 100 + 100 * np.tri(24), nlrd.kernels.disk(2)
    pair = nlrd.Pair(nlrd.degrade(clean, kernel), clean, kernel, noise=3)
    return nlrd.fit(
        nlrd.NLRD(),
        [pair],
        steps=5,
        updates=8,
        validation=[pair],
        validate_every=2,
        checkpoint_every=4,
        **options,
    )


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


def test_a_format_1_checkpoint_resumes(tmp_path):
    seen = []
    path = shutil.copy(SAMPLES / "checkpoint-v1.npz", tmp_path)
    resumed = sample_run(checkpoint=path, callback=lambda made, *_: seen.append(made))
    assert seen == [5, 6, 7, 8]
    assert resumed.history == pytest.approx(sample_run().history, rel=1e-3)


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
    archive.write(path, "model", 99, {}, {}, True)
    with pytest.raises(ValueError, match="upgrade"):
        nlrd.load(path)


def test_a_non_finite_model_is_not_saved(tmp_path):
    with pytest.raises(ValueError, match="finite"):
        nlrd.save(jax.tree.map(lambda leaf: leaf * np.nan, nlrd.NLRD()), tmp_path / "model.npz")
    assert not any(tmp_path.iterdir())
