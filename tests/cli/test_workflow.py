import contextlib
import csv
import json
import re
from pathlib import Path

import imagecodecs
import numpy as np
import pytest

import nlrd_jax as nlrd
from nlrd_jax.cli import terminal
from nlrd_jax.models import TotalVariation

BLUR = ("--kernel", "disk:2")
HOSTILE = "=SUM($1$,2).png"


@pytest.fixture
def folders(run):
    for folder, name, sample in (
        ("clean", "a.png", "astronaut"),
        ("clean", "b.png", "chelsea"),
        ("test", HOSTILE, "camera"),
    ):
        Path(folder).mkdir(exist_ok=True)
        imagecodecs.imwrite(Path(folder) / name, nlrd.samples.load(sample)[100:180, 200:280].astype(np.uint8))
    assert run("degrade", "clean", "-o", "blurred", *BLUR)[0] == 0


@pytest.mark.parametrize(
    "data", [("clean",), ("clean", "--observed", "blurred"), ("blurred", "--unsupervised")]
)
@pytest.mark.slow
def test_training_beats_the_paper_on_another_image(data, folders, run):
    assert (
        run("train", *data, "-o", "model.npz", *BLUR, "--updates", 40, "--crop", 48, "--batch-size", 2)[0]
        == 0
    )
    assert sorted(path.name for path in Path().glob("model*")) == [
        "model.loss.csv",
        "model.loss.png",
        "model.npz",
    ]
    assert run("evaluate", "test", *BLUR, "-m", "paper", "-m", "model.npz", "-o", "scores.json")[0] == 0
    degraded, paper, learned = (row["psnr"] for row in json.loads(Path("scores.json").read_text()))
    assert learned > paper + 0.5 > degraded


def test_training_resumes_from_another_start_and_validates(folders, run, monkeypatch):
    command = ("train", "clean", *BLUR, "--init", "tv", "--steps", 4, "--validation", "test", "--updates", 25)
    command += ("--crop", 32, "--batch-size", 1)
    assert "gain over tv" in run(*command, "-o", "unbroken.npz")[1]

    def interrupt(made, total):
        if made == 22:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(terminal, "progress", lambda label: contextlib.nullcontext(interrupt))
        assert run(*command, "-o", "m.npz")[0] != 0 and not Path("m.npz").exists()
    assert "another noise" in run(*command, "-o", "m.npz", "--noise", 9)[2][0]
    assert run(*command, "-o", "m.npz")[1].startswith("resuming") and not Path("m.checkpoint").exists()
    assert nlrd.load("m.npz") == nlrd.load("unbroken.npz") and isinstance(nlrd.load("m.npz"), TotalVariation)
    log = list(csv.DictReader(Path("m.loss.csv").read_text().splitlines()))
    assert [row["updates"] for row in log if row["validation_loss"]] == ["0", "20", "25"]


def test_file_names_stay_text(folders, run):
    code, output, _ = run("evaluate", "test", *BLUR, "-o", "s.csv", "-o", "s.json", "-o", "s.png")
    assert code == 0 and HOSTILE in output
    assert json.loads(Path("s.json").read_text())[0]["image"] == HOSTILE
    assert list(csv.reader(Path("s.csv").read_text().splitlines()))[1][0] == "'" + HOSTILE
    assert imagecodecs.imread("s.png").std() > 20


def test_degrade_is_seeded_and_matches_the_library(folders, run):
    run("degrade", "clean/a.png", "-o", "again.png", *BLUR)
    assert Path("again.png").read_bytes() == Path("blurred/a.png").read_bytes()
    expected = nlrd.degrade(imagecodecs.imread("clean/a.png"), nlrd.kernels.disk(2), noise=0, boundary="open")
    assert np.std(imagecodecs.imread("again.png") - expected) == pytest.approx(3, rel=0.1)


@pytest.mark.slow
def test_demo(run):
    code, output, complaints = run("demo", "--output", "shown")
    degraded, paper, learned, balanced, blind, *of_shots = map(float, re.findall(r"PSNR ([\d.]+)", output))
    assert len(of_shots) == 3 and min(np.diff(of_shots)) > 0.3
    assert (code, complaints) == (0, []) and degraded < paper < learned - 0.5 < balanced
    assert "found a streak of 20 pixels" in output and blind > balanced - 1
    assert imagecodecs.imread("shown/comparison.png").shape[1] > 1000


@pytest.mark.slow
def test_study_on_a_folder(folders, run):
    assert run("study", "test", "-o", "study", "--quick", "--size", 48)[0] == 0
    with Path("study/stability.csv").open() as table:
        assert [row["status"] for row in csv.DictReader(table)] == ["stable", "unstable", "stable"]
    pictures = re.findall(r"!\[\]\((.*)\)", Path("study/report.md").read_text())
    assert len(pictures) == 7 and all(Path("study", name).exists() for name in pictures)
    assert "--overwrite" in run("study", "-o", "study")[2][0]
