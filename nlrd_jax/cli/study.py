"""`nlrd study`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from nlrd_jax.cli import _process, options, terminal


def study(
    inputs: Annotated[
        list[Path] | None, Argument(help="Clean images or folders. Default: three samples.")
    ] = None,
    output: Annotated[Path, Option("--output", "-o", help="The folder for tables and figures.")] = Path(
        "nlrd-study"
    ),
    size: Annotated[int, Option(min=32, help="The side of the central crop of each image.")] = 256,
    quick: Annotated[
        bool, Option("--quick", help="Fewer steps, kernels and models, as a check that it runs.")
    ] = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Rerun the paper's experiments.

    Their tables and figures go into one folder.

    \b
    Example:
      nlrd study --quick
    """
    _process.start_jax()
    from nlrd_jax.study import run_study

    with terminal.progress("study") as progress:
        report = run_study(output, inputs, size=size, quick=quick, overwrite=overwrite, progress=progress)
    terminal.say(f"wrote {report}, with its tables and figures beside it")
