import contextlib
import re
import shlex
from pathlib import Path

import distributed
import numpy as np
import pytest

import nlrd_jax as nlrd
from tests.cli.test_scenes import LOOPBACK

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# `test_guide` follows the recipes, each on a file of its kind.
WITH_EXAMPLES = [page for page in PAGES if page.stem not in ("index", "recipes", "results")]
BRIEFLY = {
    "train": ["--updates", "2", "--crop", "32", "--batch-size", "1"],
    "study": ["--quick", "--size", "48"],
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_named_scripts_exist(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists()
        headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    for folder, name in re.findall(r"python -m (benchmarks|training)\.(\w+)", text):
        assert (ROOT / folder / f"{name}.py").exists()


def write_the_files_that_examples_name():
    clean, kernel = nlrd.samples.load("camera")[100:180, 200:280], nlrd.kernels.disk(3)
    blurred = nlrd.degrade(clean, kernel, boundary="open")
    names = "blurred.tif blurred/a.png photos/a.png new.png photo.jpg scene.tif frame.fits"
    for name, x in [
        ("clean/a.png", clean),
        ("mask.png", clean > 9),
        *((name, blurred) for name in names.split()),
    ]:
        nlrd.io.write_image(name, nlrd.io.Image.plain(x.clip(0, 255).astype(np.uint8)), overwrite=True)
    for seed in (1, 2):
        noisy = nlrd.degrade(clean, None, noise=8, seed=seed).astype(np.float32)
        nlrd.io.write_image(f"shots/scene/{seed}.tif", nlrd.io.Image.plain(noisy))
    sky = np.full((80, 80), 10.0)
    sky[15::25, 15::25] = 3000
    nlrd.io.write_image("stars.fits", nlrd.io.Image.plain(nlrd.degrade(sky, nlrd.kernels.moffat(3), noise=1)))
    nlrd.io.write_image("colour.png", nlrd.io.Image.plain(np.dstack([blurred.clip(0, 255).astype("u1")] * 3)))
    np.savetxt("psf.csv", kernel, delimiter=",")


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs" / "api").glob("*.md"))
    assert set(nlrd.__all__) <= set(re.findall(r"^::: nlrd_jax\.(\w+)$", pages, re.M))


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.stem)
def test_every_page_has_examples_and_they_run(page, run):
    """Blocks marked `python` are whole programs together. Those marked `py` are fragments."""
    text = page.read_text(encoding="utf-8")
    programs, commands = (
        re.findall(r"```python\n(.*?)```", text, re.S),
        re.findall(r"^    nlrd (.*)", text, re.M),
    )
    assert programs or commands
    write_the_files_that_examples_name()
    exec("\n".join(programs), {"__name__": page.stem})
    for words in map(shlex.split, commands):
        with contextlib.ExitStack() as stack:
            if "--scheduler" in words:
                cluster = stack.enter_context(
                    distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK)
                )
                words[words.index("--scheduler") + 1] = cluster.scheduler_address
            code, _, complaints = run(*words, *BRIEFLY.get(words[0], []), "--overwrite")
        assert code == 0, (words, complaints)
