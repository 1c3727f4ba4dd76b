"""`nlrd demo`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from nlrd_jax.cli import _process, options, terminal
from nlrd_jax.cli.train import scalar_parameters

if TYPE_CHECKING:
    import numpy as np

    from nlrd_jax.io._figures import Panel

_TRAINING = ("astronaut", "chelsea", "coffee", "brick")
_NOISE = 3.0
_UPDATES, _SHOT_UPDATES = 80, 36


def _scored(clean: "np.ndarray", images: "dict[str, np.ndarray]") -> "list[Panel]":
    """A row of panels. Each score is printed too."""
    import nlrd_jax as nlrd

    row: list[Panel] = [(["original", ""], clean)]
    for name, image in images.items():
        score = f"PSNR {nlrd.psnr(image, clean):.2f} dB  SSIM {nlrd.ssim(image, clean):.3f}"
        terminal.say(f"{name:20}{score}")
        row.append(([name, score], image))
    return row


def _from_shots() -> "list[Panel]":
    """Two shots teach the default model, and a third is scored. Their noise is heavy-tailed and streaky."""
    import numpy as np
    from scipy import ndimage

    import nlrd_jax as nlrd

    clean, rng = nlrd.samples.load("coins")[:288, :288], np.random.default_rng(0)
    noises = ndimage.convolve1d(rng.standard_t(3, (3, *clean.shape)), [4.0, 9, 4])
    unseen, *shots = clean + noises
    terminal.say("Learning from two noisy shots of coins, with no ground truth, and scoring a third")
    with terminal.progress("learning") as progress:
        model = nlrd.fit(
            "balanced",
            [nlrd.Shots(shots, None)],
            updates=_SHOT_UPDATES,
            callback=lambda made, *_: progress(made, _SHOT_UPDATES),
        ).model
    models = {"balanced (default)": nlrd.load("balanced"), "learned from shots": model}
    results = {name: nlrd.restore(unseen, None, model=x) for name, x in models.items()}
    return _scored(clean, {"noisy shot": unseen} | results)


def demo(
    output: Annotated[Path, Option("--output", "-o", help="The folder for the picture.")] = Path("nlrd-demo"),
    overwrite: options.Overwrite = False,
) -> None:
    """Restore a sample photograph in four ways, and learn from noisy shots.

    The four are the paper's constants, some of them learned on other photographs, the default model, and that
    model given no kernel.

    \b
    Example:
      nlrd demo -o pictures/
    """
    import itertools

    from nlrd_jax.io._atomic import check_writable

    # A second demo takes a new name rather than fail or replace the first.
    names = (output / f"comparison{f'-{n}' if n > 1 else ''}.png" for n in itertools.count(1))
    target = next(name for name in names if overwrite or not name.exists())
    check_writable(target, overwrite)
    _process.start_jax()
    import nlrd_jax as nlrd
    from nlrd_jax.io import _figures as pictures
    from nlrd_jax.restoration.kernel_finding import find

    kernel, clean = nlrd.kernels.motion(20, 60), nlrd.samples.load("camera")
    blurred = nlrd.degrade(clean, kernel, noise=_NOISE, boundary="open")
    terminal.say(f"Test photograph: camera, with 20 pixels of motion blur and noise of {_NOISE:g}")
    terminal.say(f"Learning on: {', '.join(_TRAINING)}")
    paper = nlrd.load("paper")
    with terminal.progress("learning") as progress:
        learned = nlrd.fit(
            paper,
            [nlrd.samples.load(name) for name in _TRAINING],
            degradation=nlrd.Degradation(kernel, noise=_NOISE),
            steps=30,
            updates=_UPDATES,
            loss="log-mse",
            batch_size=3,
            crop=72,
            callback=lambda made, *_: progress(made, _UPDATES),
        ).model
    terminal.say(f"  paper    {scalar_parameters(paper, paper.learned)}")
    terminal.say(f"  learned  {scalar_parameters(learned, paper.learned)}")

    models = {
        "paper's constants": paper,
        "learned constants": learned,
        "balanced (default)": nlrd.load("balanced"),
    }
    images = {"degraded": blurred} | {
        name: nlrd.restore(blurred, kernel, model=model, noise=_NOISE, data_range=255)
        for name, model in models.items()
    }
    finding = find(lambda window: blurred[None, *window], blurred.shape)
    terminal.say(f"Given no kernel, found {finding.description}")
    images["given no kernel"] = nlrd.restore(blurred, finding.blur)
    row = _scored(clean, images)
    details: list[pictures.Panel] = [([], image[70:250, 160:340]) for _, image in row]
    pictures.save_figure(pictures.panels([row, details, _from_shots()]), target, overwrite=overwrite)
    terminal.say(f"wrote {target}")
