import io
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import nlrd_jax as nlrd
from nlrd_jax.cli._report import page
from nlrd_jax.cli._report.findings import middle
from nlrd_jax.cli._report.views import Stretch, View

KERNEL = nlrd.kernels.disk(2)
QUICKLY = ("-k", "disk:2", "-m", "tikhonov")
HOSTILE = "<img src=x onerror=document.title='run'><!--<script>$name&amp;"


def data_of(path):
    return json.loads(re.search(r'application/json">(.*?)</script>', Path(path).read_text("utf-8"))[1])


@pytest.fixture
def frames(photo):
    frames = np.stack(
        [nlrd.degrade(20 * x, KERNEL, noise=30, boundary="open") for x in (photo, photo.T, photo)]
    )
    frames[1, 40, 60] = 30_000
    return (frames + 200).astype(np.uint16)


def test_the_weights_and_the_residual_are_those_of_inspect(run, frames):
    tifffile.imwrite("in.tif", frames, imagej=True, metadata={"axes": "TYX"})
    assert run("restore", "in.tif", *QUICKLY, "--save-weights", "w.tif", "--save-residual", "r.npy")[0] == 0
    weights, residual = tifffile.imread("w.tif"), np.load("r.npy")
    found = nlrd.inspect(frames[1], KERNEL, model="tikhonov")
    assert weights.shape == frames.shape and weights[1, 40, 60] == 0 and weights[0].mean() > 0.99
    np.testing.assert_allclose(weights[1], found.weights, atol=1e-5)
    np.testing.assert_allclose(residual[1], found.residual, atol=1e-3)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("--report", "page.txt"), "end it in .html"),
        (("--save-weights", "w.png"), "cannot hold floats"),
        (("--save-weights", "a.tif", "--save-residual", "a.tif"), "the same file"),
        (("--report", "there.html"), "--overwrite"),
        (("--report", "page.html", "-o", "in.npy", "--overwrite"), "needs the input as it was"),
    ],
)
def test_a_bad_name_is_refused_before_any_work(run, frames, words, cause):
    np.save("in.npy", frames[0])
    Path("there.html").write_text("mine")
    code, _, (line,) = run("restore", "in.npy", *QUICKLY, *words)
    assert code == 1 and cause in line and not Path("in.restored.npy").exists()


@pytest.mark.parametrize("shape", [(50_000, 50_000), (40, 10**7), (10**7, 3), (900, 2048, 2048), (64, 64)])
def test_a_page_covers_a_bounded_middle_of_any_scene(shape):
    window = middle(shape, 1e6)
    assert min(np.prod(shape), 9e5) <= np.prod([s.stop - s.start for s in window]) <= 1e6
    assert all(abs(s.start + s.stop - n) <= 1 for s, n in zip(window, shape, strict=True))


def test_pictures_of_pure_noise_are_made_to_fit(rng):
    noise, residual = rng.integers(256, size=(600, 600, 3), dtype=np.uint8), rng.normal(size=(600, 600))
    view = View("", 0, Stretch(0, 255, 0.03, False), noise, noise, np.ones((600, 600)), residual)
    (whole,), unsaid = page._within([view], 4_000_000)
    (cut,), said = page._within([view], 300_000)
    assert whole["after"].startswith("data:image/png") and not unsaid
    assert sum(map(len, cut.values())) < 300_000 and "JPEG" in said and "Only the middle" in said


@pytest.mark.slow
def test_the_report_of_an_enlarged_volume_or_signal(run, frames):
    np.save("in.npy", frames[0, :48, :48])
    assert run("restore", "in.npy", *QUICKLY, "--scale", 2, "--report", "large.html")[0] == 0
    assert len(data_of("large.html")["planes"]) == 1
    tifffile.imwrite("in.tif", frames[[0, 2] * 4, :40, :40], imagej=True, metadata={"axes": "ZYX"})
    assert run("restore", "in.tif", "-k", "gaussian:1x1x1", "-m", "tikhonov", "--report", "deep.html")[0] == 0
    assert [x["title"] for x in data_of("deep.html")["planes"]] == [f"plane {n}" for n in range(1, 9)]
    np.save("line.npy", frames[0, 50])
    code, _, (line,) = run("restore", "line.npy", "-k", "none", "-m", "tikhonov", "--report", "line.html")
    assert code == 1 and "signal" in line and not Path("line.restored.npy").exists()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_report_works_in_a_browser(run, frames):
    from playwright.sync_api import sync_playwright

    tifffile.imwrite(source := f"{HOSTILE}.tif", frames, imagej=True, metadata={"axes": "TYX"})
    assert run("restore", source, *QUICKLY, "-o", "out.tif", "--report", "report.html")[0] == 0
    with sync_playwright() as playwright:
        tab, asked, errors = (
            playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(),
            [],
            [],
        )
        tab.on("request", lambda request: asked.append(request.url))
        tab.on("console", lambda message: errors.append(message.text))
        tab.on("pageerror", errors.append)
        tab.goto(Path("report.html").resolve().as_uri())

        def seen(slider):
            tab.fill("#slider", str(slider))
            shot = Image.open(io.BytesIO(tab.locator("#pair").screenshot())).convert("L")
            return np.asarray(shot, float)[2:110, 2:110]

        def likeness(shown, values):
            return np.corrcoef(shown.ravel(), values[2:110, 2:110].clip(0, 5500).ravel())[0, 1]

        restored = tifffile.imread("out.tif")
        for plane in (0, 1):
            tab.select_option("#plane", label=f"frame {plane + 1}")
            before, after = seen(100), seen(0)
            assert likeness(before, frames[plane]) > max(0.99, likeness(before, restored[plane]))
            assert likeness(after, restored[plane]) > max(0.99, likeness(after, frames[plane]))
        tab.select_option("#stretch", "faint")
        assert seen(0).mean() > after.mean() + 20
        text = tab.inner_text("body")
        assert tab.title() == f"Restoration of {source}" and source in text
        assert "times the noise" in text and "--report report.html" in text and nlrd.__version__ in text
        assert not errors and [url for url in asked if not url.startswith("data:")] == [tab.url]
