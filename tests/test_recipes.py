"""Every recipe and benchmark, at a toy size."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import nlrd_jax as nlrd
from nlrd_jax._blind import cross_validation, edges
from nlrd_jax._outliers import weights
from nlrd_jax._support import archive

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]


@pytest.fixture
def script(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)

    def call(module, *arguments):
        monkeypatch.setattr(sys, "argv", [module, *map(str, arguments)])
        runpy.run_path(str(ROOT / module.replace(".", "/")) + ".py", run_name="__main__")
        return capsys.readouterr().out

    return call


@pytest.mark.parametrize(
    ("recipe", "name"),
    [
        *(("presets", name) for name in ("fast", "validator", "best", "colour")),
        ("schedules", "tuned"),
        ("schedules", "balanced-1"),
        ("baselines", "tv"),
        ("light", "light"),
        ("steered_light", "sky"),
    ],
)
def test_a_recipe_makes_a_model_like_the_shipped_one(recipe, name, script, tmp_path):
    script(f"training.{recipe}", *[name][: recipe != "light"], "--share", 1e-5, "--output", tmp_path)
    made, shipped = (
        nlrd.load(tmp_path / f"{name}.npz"),
        cross_validation.validator() if name == "validator" else nlrd.load(name),
    )
    assert type(made) is type(shipped) and made.steps == shipped.steps
    assert all(np.shape(getattr(made, x)) == np.shape(getattr(shipped, x)) for x in made.ranges)


def test_the_model_that_finds_kernels_is_remade(script, tmp_path):
    script("training.edges", "--share", 1e-5, "--output", tmp_path)
    made, shipped = nlrd.load(tmp_path / "edges.npz"), edges.shipped()
    assert all(np.shape(getattr(made, x)) == np.shape(getattr(shipped, x)) for x in shipped.ranges)


def test_the_network_that_weighs_pixels_is_remade(script, tmp_path):
    script("training.outliers", "--share", 1e-5, "--output", tmp_path)
    header, made = archive.read(tmp_path / "outliers.npz", "network", 1)
    assert header["provenance"]["seed"] == 0
    assert {name: x.shape for name, x in made.items()} == {
        name: x.shape for name, x in weights.shipped().items()
    }


@pytest.mark.parametrize("name", ["noise_estimator", "tone_classifier", "star_classifier"])
def test_a_network_that_estimates_is_remade(name, script, tmp_path):
    script(f"training.{name}", "--captures", 30, "--updates", 3, "--output", tmp_path)
    (header, made), (lineage, shipped) = (
        archive.read(folder / f"{name}.npz", "network", 1)
        for folder in (tmp_path, ROOT / "nlrd_jax/_estimation")
    )
    assert {name: x.shape for name, x in made.items()} == {name: x.shape for name, x in shipped.items()}
    assert header["provenance"].keys() == lineage["provenance"].keys()


@pytest.mark.parametrize(
    "command",
    [
        "training.ablation paper --share 1e-5 --variants 3",
        "training.ablation schedule steered --share 1e-5 --variants 1",
        "benchmarks.blind --quick",
        "benchmarks.operators --quick",
        "benchmarks.captures --size 64 --models balanced",
        "benchmarks.learning --quick",
        "benchmarks.quality --quick",
        "benchmarks.scenes --sides 64 --workers 1 --rounds 1 --model tikhonov",
        "benchmarks.scores --size 96 --methods fast",
        "benchmarks.tiles --side 100 --models fast --kernels disk:3",
        "benchmarks.commands --rounds 1 --only file",
        "benchmarks.light stars --quick",
        "benchmarks.caches --only fit --rounds 1",
        "benchmarks.tricks --side 32 --tricks 1",
        "benchmarks.schemes --quick",
        "benchmarks.step --quick",
    ],
)
def test_a_measurement_prints_its_table(command, script):
    output = script(*command.split())
    assert sum(line.startswith("|") for line in output.splitlines()) >= 2 and "nan" not in output
