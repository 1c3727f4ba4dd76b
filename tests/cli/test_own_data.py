"""`train` and `evaluate` on a user's shots and pairs."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

import nlrd_jax as nlrd
from nlrd_jax.cli._shot_files import shots_in
from tests.learning.test_pairs import SCENE, TRUTH, WINDOW, shot
from tests.learning.test_shots import SMALL, shots
from tests.released.record import SAMPLES


def write(name, pixels, axes=None):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(
        name, np.float32(pixels), photometric="minisblack", metadata={"axes": axes} if axes else {}
    )


def test_each_layout_of_shots_is_understood(run):
    marked = np.arange(12.0)[:, None, None] + np.zeros((6, 7))
    for number in (1, 2, 10):
        write(f"in/a/{number}.tif", marked[number])
    write("in/film.tif", marked[:5])
    write("in/stacks/1.tif", marked[:2], "ZYX")
    write("in/stacks/2.tif", marked[2:4], "ZYX")
    write("in/two.tif", marked[:6].reshape(3, 2, 6, 7), "TCYX")
    write("in/x.tif", marked[7])
    write("in/y.tif", marked[8])

    def found(ndim, *inputs):
        scenes = shots_in(list(map(Path, inputs)), ndim, None, False)
        return {name: [frame.flat[0] for frame in frames] for name, frames in scenes}

    assert found(2, "in") == {
        "in/a": [1, 2, 10],
        "in/film.tif": [0, 1, 2, 3, 4],
        "in/stacks at (0,)": [0, 2],
        "in/stacks at (1,)": [1, 3],
        "in/two.tif at (0,)": [0, 2, 4],
        "in/two.tif at (1,)": [1, 3, 5],
        "in": [7, 8],
    }
    assert found(3, "in/stacks") == {"in/stacks": [0, 2]}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("train one --shots", "one: holds fewer than two shots"),
        ("train sharp", "give the blur once"),
        ("train sharp -k auto", "give --observed"),
        ("train sharp --shots --observed soft -k none", "exclude each other"),
        ("train sharp --observed one -k disk:2", "one/0.tif and sharp/0.tif: .*different scenes"),
        ("train soft --observed sharp -k disk:2", "sharp/0.tif and soft/0.tif: .*swapped"),
        ("train sharp --observed soft --validation one -k disk:2", "--validation-observed"),
        ("evaluate sharp --observed one -k disk:2", "sharp/0.tif: .*different scenes"),
        ("evaluate sharp --observed one --observed soft -k disk:2", "once for each input"),
    ],
)
def test_a_mistake_gets_one_line(words, message, run):
    for folder, image in ("sharp", TRUTH), ("soft", shot()), ("one", nlrd.samples.load("coins")[:112, :112]):
        write(f"{folder}/0.tif", image)
    code, _, complaints = run(*words.split(), *["-o", "m.npz"] * words.startswith("train"))
    assert code and len(complaints) == 1 and re.search(message, complaints[0]) and not Path("m.npz").exists()


@pytest.mark.filterwarnings("always::nlrd_jax.DataWarning")
def test_evaluate_scores_a_displaced_pair_as_the_aligned_one(run):
    write("soft/0.tif", shot())
    write("sharp/0.tif", TRUTH)
    write("moved/0.tif", 257 * np.roll(SCENE, (2, -1), (0, 1))[WINDOW])
    common = "--observed", "soft", "-m", "tikhonov", "-o", "s.json", "--overwrite"
    scores = []
    for words in ("sharp", "-k", "disk:2"), ("moved", "-k", "auto"):
        complaints = run("evaluate", *words, *common)[2]
        scores.append([row["psnr"] for row in json.loads(Path("s.json").read_text())])
    assert scores[1] == pytest.approx(scores[0], abs=0.4) and "shifted by (+2.00, -1.00)" in complaints[-1]


@pytest.mark.slow
def test_the_gain_from_shots_is_that_on_the_truth(run):
    clean = np.tile(SMALL, (3, 3))
    unseen, *frames = shots(clean, width=0.7)
    write("shots/film.tif", frames)
    words = (
        "--init",
        "tv",
        "--steps",
        10,
        "--updates",
        30,
        "--batch-size",
        2,
        "--hold-out",
        0.5,
        "--noise",
        15,
    )
    code, output, _ = run("train", "shots", "--shots", "-o", "m.npz", *words)
    ours, *others = (
        nlrd.psnr(nlrd.restore(unseen, None, model=m, noise=15), clean) for m in ("m.npz", "tv", "balanced")
    )
    printed = re.findall(r"gain over (?:tv|balanced, the default preset): (\S+) dB, on held-out", output)
    assert code == 0 and list(map(float, printed)) == pytest.approx(
        [float(ours - x) for x in others], abs=0.5
    )
    assert ours > others[0] + 0.3


@pytest.mark.slow
def test_validation_has_its_own_observations(run):
    for part, window in ("train", np.s_[:48, 30:78]), ("val", np.s_[48:96, 30:78]):
        write(f"{part}/sharp/0.tif", TRUTH[window])
        write(f"{part}/soft/0.tif", shot()[window])
    words = "train train/sharp --observed train/soft --validation val/sharp --validation-observed val/soft"
    code, output, _ = run(*words.split(), "-k", "disk:2", "-o", "m.npz", "--updates", 40, "--error-bars")
    assert code == 0 and re.search(r"gain over paper: \+.* validation", output) and output.startswith("lam ")


@pytest.mark.slow
def test_a_run_that_e580387_began_goes_on_without_holding_out(run):
    clean = nlrd.samples.load("camera")[100:164, 200:264].astype("f4")
    write("b/a.tif", nlrd.degrade(clean, nlrd.kernels.disk(2), boundary="open"))
    clean[5, 5] = np.nan
    write("c/a.tif", clean)
    shutil.copy(SAMPLES / "checkpoint-e580387-command.npz", "m.checkpoint")
    words = "train c --observed b -k disk:2 -o m.npz --updates 30 --crop 32 --batch-size 1 --steps 4"
    code, output, _ = run(*words.split())
    assert code == 0 and output.startswith("resuming") and "held-out" not in output
