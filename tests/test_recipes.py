"""Every recipe and benchmark, at a toy size."""

import runpy
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import nlrd_jax as nlrd
from benchmarks import real
from nlrd_jax._networks.weights import load
from nlrd_jax._numerics.arrays import cast
from nlrd_jax.core._running import bare, run
from nlrd_jax.io import _archive
from nlrd_jax.models import SteeredLight
from training import (
    depths,
    faults,
    noise_estimator,
    outliers,
    perceptrons,
    presets,
    star_classifier,
    steered_light,
    tone_classifier,
)
from training import focus as focus_recipe
from training.examples import Scenes
from training.pictures import colour_training_set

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
        ("steered_light", "stack"),
    ],
)
def test_a_recipe_makes_a_model_like_the_shipped_one(recipe, name, script, tmp_path):
    script(f"training.{recipe}", *[name][: recipe != "light"], "--share", 1e-5, "--output", tmp_path)
    made, shipped = (
        nlrd.load(tmp_path / f"{name}.npz"),
        presets.widened(load("validator")) if name == "validator" else nlrd.load(name),
    )
    assert type(made) is type(shipped) and made.steps == shipped.steps
    assert all(np.shape(getattr(made, x)) == np.shape(getattr(shipped, x)) for x in made.ranges)


def test_the_model_that_finds_kernels_is_remade(script, tmp_path):
    script("training.edges", "--share", 1e-5, "--output", tmp_path)
    made, shipped = nlrd.load(tmp_path / "edges.npz"), presets.widened(load("edges"))
    assert all(np.shape(getattr(made, x)) == np.shape(getattr(shipped, x)) for x in shipped.ranges)


@pytest.fixture(scope="module")
def pictures():
    return colour_training_set(1, generated=1)


def typical_loss(loss, parameters, examples):
    """The median for each of `parameters`, since a few hard examples have losses that leap about."""
    loss = jax.jit(loss)
    return [np.median([loss(each, x) for x in examples]) for each in parameters]


def test_a_short_run_teaches_the_weights_of_pixels(script, tmp_path, pictures, rng):
    script("training.outliers", "--share", 1e-5, "--output", tmp_path)
    header, _ = _archive.read(tmp_path / "outliers.npz", "network", 1)
    # Only the first stage lowers the loss on the true masks, which is the one that is measured.
    made = outliers.train(pictures, {"seed": 0, "updates": [150, 0, 0, 0]}, tmp_path)
    examples = [outliers.example(pictures, faults.MANY_FAULTS, rng) for _ in range(12)]
    start, short, shipped = typical_loss(
        lambda parameters, x: outliers.loss(parameters, x, False, False),
        [outliers.untrained(np.random.default_rng(0)), made, load("outliers")],
        examples,
    )
    assert header["provenance"]["seed"] == 0 and shipped < short < start - 0.1 * (start - shipped)


def test_a_short_run_teaches_the_focus(script, tmp_path, pictures, rng):
    script("training.focus", "--share", 3e-3, "--output", tmp_path)
    made = _archive.read(tmp_path / "focus.npz", "network", 1)[1]
    start, short, shipped = typical_loss(
        lambda parameters, x: focus_recipe.loss(parameters, x),
        [focus_recipe.untrained(np.random.default_rng(0)), made, load("focus")],
        [depths.scene(pictures, rng) for _ in range(30)],
    )
    assert shipped < short < 0.98 * start


def test_a_preset_gains_by_knowing_that_a_kernel_is_rough(rng):
    pictures = [np.dstack([nlrd.samples.load(name)[100:212, 150:262]] * 3) for name in nlrd.samples.HELD_OUT]
    scenes, solved = Scenes(pictures, 96, 0, found=1.0), jax.jit(lambda x: run(nlrd.load("balanced"), x).u)

    def gain(given, clean, *_):
        as_noise = given._replace(noise_power=np.ones_like(given.noise_power), kernel_error=0 * given.noise)
        return nlrd.psnr(solved(given), clean) - nlrd.psnr(solved(as_noise), clean)

    assert np.mean([gain(*scenes.example(rng)[0]) for _ in range(18)]) > 0.3


def test_a_short_run_teaches_the_sky(script, tmp_path, rng):
    script("training.steered_light", "sky", "--share", 3e-3, "--output", tmp_path)
    design = steered_light.DESIGNS["sky"]
    models = [
        SteeredLight.untrained(2, design.steps, design.width, design.finest),
        nlrd.load(tmp_path / "sky.npz"),
    ]
    start, short, shipped = typical_loss(
        steered_light.loss,
        [cast(bare(model), np.float32) for model in (*models, nlrd.load("sky"))],
        [steered_light.example(design, rng) for _ in range(12)],
    )
    assert shipped < short < start - 0.05


def test_a_short_run_teaches_a_steered_model(pictures, photo):
    start, kernel = presets.pruned(presets.START), nlrd.kernels.disk(3)
    made = presets.train(start, presets.TRUNK._replace(updates=150), pictures, 0)
    f = nlrd.degrade(photo, kernel)
    before, after = (
        nlrd.psnr(nlrd.solve(cast(bare(x), np.float32), f, kernel).u, photo) for x in (start, made)
    )
    assert after > before + 0.1


@pytest.mark.parametrize(
    "recipe", [noise_estimator, tone_classifier, star_classifier], ids=lambda x: x.__name__
)
def test_a_short_run_teaches_an_estimate(recipe, script, tmp_path, monkeypatch):
    losses, train, name = [], perceptrons.train, recipe.__name__.partition(".")[2]

    def watched(layers, loss, data, *arguments, **options):
        made = train(layers, loss, data, *arguments, **options)
        losses.extend(typical_loss(loss, [layers, made], [data]))
        return made

    monkeypatch.setattr(perceptrons, "train", watched)
    script(recipe.__name__, "--captures", 30, "--updates", 200, "--output", tmp_path)
    (header, made), (lineage, shipped) = (
        _archive.read(folder / f"{name}.npz", "network", 1)
        for folder in (tmp_path, ROOT / "nlrd_jax/_networks")
    )
    assert {name: x.shape for name, x in made.items()} == {name: x.shape for name, x in shipped.items()}
    assert header["provenance"].keys() == lineage["provenance"].keys() and losses[1] < 0.8 * losses[0]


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


def test_the_score_of_real_pairs_allows_for_a_shift_and_a_gain(rng):
    clean = nlrd.samples.load("chelsea", colour=True)[:160, :160]
    shot = 0.8 * np.roll(rng.normal(clean, 3 * 3**0.5), (3, -2), (0, 1))
    assert real.matched_psnr(shot, clean, 8) == pytest.approx(20 * np.log10(255 / 3), abs=0.3)


def test_each_picture_of_the_manual_has_its_maker(script, tmp_path):
    script("benchmarks.pictures", "waxy", "--output", tmp_path)
    assert nlrd.io.read_image(tmp_path / "waxy.png").pixels.std() > 30
    source = (ROOT / "benchmarks" / "pictures.py").read_text("utf-8")
    assert all(f"def {path.stem}(" in source for path in (ROOT / "docs" / "pictures").iterdir())
