"""`nlrd demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from nlrd_jax.cli import _process, options, terminal
from nlrd_jax.cli.train import scalar_parameters

_TRAINING = ("astronaut", "chelsea", "coffee", "brick")
_NOISE = 3.0
_UPDATES = 80


def demo(
    output: Annotated[Path, Option("--output", "-o", help="The folder for the picture.")] = Path("nlrd-demo"),
    overwrite: options.Overwrite = False,
) -> None:
    """Restore a sample photograph in four ways.

    They are the paper's constants, four of them learned on other photographs, the default model, and that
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
    row: list[pictures.Panel] = [(["original", ""], clean)]
    for name, image in images.items():
        score = f"PSNR {nlrd.psnr(image, clean):.2f} dB  SSIM {nlrd.ssim(image, clean):.3f}"
        terminal.say(f"{name:20}{score}")
        row.append(([name, score], image))
    details: list[pictures.Panel] = [([], image[70:250, 160:340]) for _, image in row]
    pictures.save_figure(pictures.panels([row, details]), target, overwrite=overwrite)
    terminal.say(f"wrote {target}")
