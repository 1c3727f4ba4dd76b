"""The pictures of the README and the manual. Their scenes are public-domain samples, or generated."""

import argparse
import re
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image
from scipy import ndimage

import nlrd_jax as nlrd
from benchmarks.blind import aligned_psnr
from benchmarks.light import WIDEFIELD
from nlrd_jax import cli, kernels
from nlrd_jax._capture.tone_curves import ToneCurve
from nlrd_jax.io._figures import panels
from nlrd_jax.study._images import study_images
from training import specimens

ROOT = Path(__file__).parents[1]
CAMERA, CLOSE_UP = nlrd.samples.load("camera"), np.s_[70:250, 160:340]


def scored(images, clean, score=nlrd.psnr):
    """A row of panels, with the ground truth last."""
    row = [([f"{name}, {score(x, clean):.1f} dB"], x) for name, x in images.items()]
    return [*row, (["ground truth"], clean)]


def cut(row, window):
    return [(caption, image[window]) for caption, image in row]


def solver():
    """What the README's first program makes."""
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1], names)
    published, learned = (names["restore"](names[x]) for x in ("published", "free"))
    return panels([scored({"f": names["f"], "published": published, "learned": learned}, names["clean"])])


def take_photograph(path):
    """The shake acts on linear intensity. Noise, the tone curve, clipping and compression follow."""
    curve, exif = ToneCurve("srgb", 255.0), Image.Exif()
    light = ndimage.convolve(curve.decode(CAMERA), kernels.shake(25, seed=7))
    light = nlrd.degrade(light, None, noise=nlrd.Noise(0.2, 0.05))
    exif[ExifTags.Base.Make], exif[ExifTags.Base.Model] = "nlrd-jax", "simulated camera"
    pixels = curve.encode(light.clip(0, 255)).round().astype(np.uint8)
    Image.fromarray(pixels).save(path, quality=92, exif=exif)


def photograph():
    with tempfile.TemporaryDirectory() as folder:
        take_photograph(photo := Path(folder, "photo.jpg"))
        cli.main(["restore", str(photo)])
        images = {path.name: np.asarray(Image.open(path)) for path in sorted(Path(folder).iterdir())}
    return panels([cut(scored(images, CAMERA, aligned_psnr), np.s_[40:320, 130:410])], 3)


def burst():
    clean = CAMERA[40:296, 130:386]
    frames = [
        nlrd.degrade(clean, kernels.shake(15, seed=seed), noise=4, seed=seed, boundary="open")
        for seed in range(4)
    ]
    images = {"frame 1 of 4": frames[0], "restored alone": nlrd.restore(frames[0], "auto")}
    return panels([scored(images | {"combined": nlrd.combine(frames, "auto")}, clean, aligned_psnr)])


def specimen(shape, rng):
    """Filaments and hollow bodies, with their brightest parts near 1."""
    aspect = np.array([0.36, 1, 1])
    parts = (make(shape, aspect, rng) for make in [specimens.filaments] * 4 + [specimens.solids] * 3)
    light = specimens.softened(sum(parts), 0.8 * aspect).clip(0)
    return light / np.quantile(light, 0.999)


def stack():
    rng = np.random.default_rng(2)
    clean = 600 * specimen((32, 112, 112), rng)
    counts = rng.poisson(nlrd.degrade(clean, WIDEFIELD, noise=0, boundary="open").clip(0) + 5).astype("u2")
    volumes = {"widefield stack": counts, "restored": nlrd.restore(counts, WIDEFIELD), "ground truth": clean}
    # From above and from the side, with the planes at their true spacing.
    views = {name: np.vstack([x.max(0), x[:, 40:72].max(1).repeat(2, 0)]) for name, x in volumes.items()}
    return panels([[([name], 255.0 * x / np.quantile(x, 0.999)) for name, x in views.items()]], 3)


def stars():
    rng, psf, camera = np.random.default_rng(1), kernels.moffat(3.6, 3, size=25), nlrd.Noise(3, 1)
    light = np.zeros((160, 160))
    light[tuple(rng.integers(160, size=(2, 110)))] = 400 * rng.pareto(0.9, 110).clip(0, 300) + 200
    frame = nlrd.degrade(100 + light, psf, noise=camera, boundary="open")
    frame[30, 40:46] = frame[120, 100] = 4000
    images = {"frame, with two cosmic rays": frame, "restored": nlrd.restore(frame, psf, noise=camera)}
    return panels([[([name], 30 + 42 * np.arcsinh((x - 100) / 25)) for name, x in images.items()]], 3.6)


def series():
    rng, times = np.random.default_rng(0), np.arange(30)
    still = 10 + 40 * specimen((8, 96, 96), rng).max(0).clip(0, 1.2)
    cell = np.exp(-(((np.indices(still.shape) - 48) ** 2).sum(0) ** 2) / 2000)
    clean = still + 60 * cell * np.where(times >= 12, np.exp((12 - times) / 2), 0)[:, None, None]
    frames = rng.poisson(clean)
    images = {"recording": frames, "window of 5": nlrd.combine(frames, None, window=5), "ground truth": clean}
    figure = panels([[*(([f"{name}, frame 13"], 3 * x[12]) for name, x in images.items()), ([], [[np.nan]])]])
    place = figure.axes[-1].get_subplotspec()
    figure.axes[-1].remove()
    axes = figure.add_subplot(place, xlabel="frame", title="one pixel of the cell", box_aspect=1)
    for (name, x), style in zip(images.items(), (".", "-", "k:"), strict=True):
        axes.plot(times + 1, x[:, 48, 48], style, label=name)
    axes.legend(fontsize=7)
    axes.title.set_fontsize(9)
    return figure


def satellite():
    clean, kernel = study_images(None, 192)["satellite"], kernels.from_mtf(0.15)
    scene = nlrd.degrade(clean, kernel, noise=1, boundary="open")
    return panels([scored({"MTF of 0.15": scene, "restored": nlrd.restore(scene, kernel)}, clean)], 3)


def shots():
    """The noise is heavy-tailed, and smeared along the rows, as a scanning microscope's may be."""
    rng = np.random.default_rng(3)
    clean = 15 + 150 * specimen((8, 256, 256), rng).max(0).clip(0, 1.2) ** 0.7
    noises = ndimage.convolve1d(rng.standard_t(3, (3, *clean.shape)) * np.sqrt(clean), [0.6, 1.5, 0.6])
    unseen, *frames = clean + noises
    model = nlrd.fit("balanced", [nlrd.Shots(frames, None)]).model
    images = {"a third shot": unseen, "default": nlrd.restore(unseen, None)}
    images["learned from two"] = nlrd.restore(unseen, None, model=model)
    return panels([cut(scored(images, clean), np.s_[48:208, 48:208])])


def inference():
    kernel, clean = kernels.disk(3), nlrd.samples.load("coins")[20:200, 100:280]
    f = nlrd.degrade(clean, kernel, boundary="open")
    images = {name: nlrd.restore(f, kernel, model=name) for name in ("paper", "balanced")}
    return panels([scored({"input": f} | images, clean)])


def rings():
    f = nlrd.degrade(CAMERA[CLOSE_UP], kernels.motion(13, 30), noise=1, boundary="open")
    wrong, trusting = kernels.motion(13, 45), {"trust_kernel": True, "find_defects": False}
    images = {"input": f, "a kernel 15° off": nlrd.restore(f, wrong, noise=2, **trusting)}
    images["refined"] = nlrd.restore(f, nlrd.estimate_kernel(f, start=wrong))
    return panels([[([name], x) for name, x in images.items()]], 3)


def waxy():
    kernel = kernels.gaussian(1.0)
    f = nlrd.degrade(CAMERA[300:480, 230:410], kernel, noise=8, boundary="open")
    images = {"input": f} | {f"strength {x}": nlrd.restore(f, kernel, strength=x) for x in (1, 0.7)}
    return panels([[([name], x) for name, x in images.items()]], 3)


def soft():
    f = nlrd.degrade(CAMERA[CLOSE_UP], kernels.disk(4), noise=1, boundary="open")
    images = {"input": f, "a kernel half as wide": nlrd.restore(f, kernels.disk(2))}
    images["the kernel that is found"] = nlrd.restore(f, "auto")
    return panels([[([name], x) for name, x in images.items()]], 3)


def report(target):
    """A screenshot, which needs Chromium."""
    from playwright.sync_api import sync_playwright

    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        take_photograph(photo := Path(folder, "photo.jpg"))
        cli.main(["restore", str(photo), "--report", str(page := Path(folder, "report.html"))])
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 1000, "height": 800}, device_scale_factor=0.7)
        tab.goto(page.as_uri())
        # The folder's name says nothing to a reader.
        tab.evaluate(
            """folder => {
                const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
                for (let text; (text = texts.nextNode()); ) text.data = text.data.replaceAll(folder, "");
            }""",
            f"{folder}/",
        )
        tab.screenshot(path=target, full_page=True)


if __name__ == "__main__":
    makers = solver, photograph, burst, stack, stars, series, satellite, shots, inference, rings, waxy, soft
    figures = {maker.__name__: maker for maker in makers}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*figures, "report"])
    parser.add_argument("--output", type=Path, default=ROOT / "docs" / "pictures")
    args = parser.parse_args()
    warnings.simplefilter("ignore", nlrd.KernelWarning)
    for name in args.names:
        path = args.output / f"{name}.png"
        report(path) if name == "report" else figures[name]().savefig(path, dpi=100)
        Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)
