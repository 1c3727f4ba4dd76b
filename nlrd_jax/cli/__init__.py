"""The `nlrd` command. Its modules import JAX only inside a command, so that `--help` answers at once."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import typer

from nlrd_jax.cli import degrade, demo, evaluate, options, restore, study, terminal, train

app = typer.Typer(
    help="Deblur and denoise images with a differentiable reaction-diffusion solver.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (demo.demo, restore.restore, degrade.degrade, train.train, evaluate.evaluate, study.study):
    app.command()(command)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if not options.heal_cache(message):
        terminal.complain(f"warning: {message}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code. Bad input gets one line and no traceback."""
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    with warnings.catch_warnings():
        warnings.filterwarnings("always", "Error reading persistent compilation cache")
        warnings.showwarning = _show_warning
        try:
            return app(arguments, prog_name="nlrd", standalone_mode=False) or 0
        except (ValueError, OSError) as error:
            terminal.complain(f"error: {error}")
            return 1
        except MemoryError:
            terminal.complain("error: out of memory; use a smaller image, --tile or --crop")
            return 1
        except typer.Abort:
            return 130
        except Exception as error:
            # Typer's releases differ in where usage errors are defined, but all have this method.
            if not hasattr(error, "format_message"):
                raise
            terminal.complain(f"error: {error.format_message().rstrip('.')}; see nlrd --help")
            return 2
