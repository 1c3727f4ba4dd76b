"""What a release promises, in a form that can be kept and compared.

`python -m tests.released.record` adds today's names and flags to `tests/samples/surface.json`.
"""

import dataclasses
import importlib
import inspect
import json
import re
from pathlib import Path

import numpy as np
import typer

import nlrd_jax as nlrd
from nlrd_jax import cli

SAMPLES = Path(__file__).parents[1] / "samples"
MODULES = ("", ".io", ".kernels", ".models", ".operators", ".physics", ".stability", ".study")


def arguments(function):
    return {
        name: [
            place if p.kind == p.POSITIONAL_OR_KEYWORD else None,
            None if p.default is p.empty else re.sub(r" at 0x\w+", "", repr(p.default)),
        ]
        for place, (name, p) in enumerate(inspect.signature(function).parameters.items())
    }


def surface():
    """Each public name with its home, arguments and members, and each command with its flags."""
    found = {}
    for module in (importlib.import_module("nlrd_jax" + suffix) for suffix in MODULES):
        for name in module.__all__:
            item = getattr(module, name)
            entry = found[f"{module.__name__}.{name}"] = {}
            is_class = inspect.isclass(item)
            if (is_class or inspect.isfunction(item)) and "._" not in item.__module__:
                entry["home"] = item.__module__
            if is_class:
                entry["members"] = [member for member in dir(item) if not member.startswith("_")]
            if inspect.isfunction(item) or dataclasses.is_dataclass(item) or hasattr(item, "_fields"):
                entry["arguments"] = arguments(item)
    for name, command in typer.main.get_command(cli.app).commands.items():
        found[f"nlrd {name}"] = {
            "members": [flag for p in command.params for flag in p.opts + p.secondary_opts]
        }
    return found


def solves(model):
    """One small problem, whole and with unobserved and clipped pixels."""
    kernel = np.array([[0.1, 0.3], [0.2, 0.05], [0.25, 0.1]])
    rows, columns = np.indices((20, 24))
    f = nlrd.degrade(60 + 120 * (rows > columns) + 30 * np.sin(columns), kernel, noise=4)
    gaps = {"mask": (rows - 8) ** 2 + (columns - 9) ** 2 > 6, "clipped": f >= 200}
    return np.array(
        [nlrd.solve(model, x, kernel, noise=4, **more).u for x, more in ((f, {}), (np.minimum(f, 200), gaps))]
    )


if __name__ == "__main__":
    path = SAMPLES / "surface.json"
    kept = json.loads(path.read_text()) if path.exists() else {}
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in (surface() | kept).items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
