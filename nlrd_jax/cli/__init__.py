"""The `nlrd` command. Its modules import JAX only inside a command, so that `--help` answers at once."""

import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

import nlrd_jax
from nlrd_jax.cli import (
    _help,
    _process,
    combine,
    degrade,
    demo,
    evaluate,
    export,
    kernel,
    restore,
    study,
    terminal,
    train,
)

app = typer.Typer(
    help="Deblur and denoise images with a differentiable reaction-diffusion solver.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        terminal.say(f"nlrd-jax {nlrd_jax.__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool,
        typer.Option("--version", is_eager=True, callback=_show_version, help="Show the version and exit."),
    ] = False,
) -> None:
    """Typer reads the options that come before a command from here."""


for command in (
    restore.restore,
    combine.combine,
    kernel.kernel,
    demo.demo,
    degrade.degrade,
    train.train,
    evaluate.evaluate,
    export.export,
    study.study,
):
    app.command(cls=_help.GroupedCommand)(command)


def _with_bare_preview(arguments: list[str]) -> list[str]:
    """Typer has no option whose value may be left out, so an empty one is put in."""
    following = [*arguments[1:], "-"]
    return [
        "--preview=" if word == "--preview" and after.startswith("-") else word
        for word, after in zip(arguments, following, strict=True)
    ]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code. Bad input gets one line and no traceback."""
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    terminal.transcript.clear()
    with warnings.catch_warnings():
        _process.show_warnings_briefly()
        try:
            return (
                app(_with_bare_preview(arguments), prog_name="nlrd", obj=arguments, standalone_mode=False)
                or 0
            )
        except (ValueError, OSError) as error:
            terminal.complain(f"error: {error}")
            return 1
        except typer.Abort:
            return 130
        except Exception as error:
            if _process.is_out_of_memory(error):
                terminal.complain(f"error: {_process.OUT_OF_MEMORY}")
                return 1
            # Typer's releases differ in where usage errors are defined, but all have this method.
            if not hasattr(error, "format_message"):
                raise
            terminal.complain(f"error: {error.format_message().rstrip('.')}; see nlrd --help")
            return 2


def _as_program() -> None:
    """`main`, in a process of its own."""
    _process.take_over()
    code = main()
    gc.freeze()  # or Python would search all of JAX for garbage before it exits
    sys.exit(code)
