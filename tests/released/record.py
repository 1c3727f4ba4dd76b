"""What a release promises, in a form that can be kept and compared.

`python -m tests.released.record COMMIT` writes today's interface to `tests/samples/surface-COMMIT.json`.
"""

import dataclasses
import importlib
import inspect
import json
import re
import sys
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


def solves_with_more(model):
    """The same problem under photon noise, with open borders, and through each kind of operator."""
    kernel = np.array([[0.1, 0.3], [0.2, 0.05], [0.25, 0.1]])
    rows, columns = np.indices((20, 24))
    f = nlrd.degrade(60 + 120 * (rows > columns) + 30 * np.sin(columns), kernel, noise=4)
    cases = {
        "open": (f, kernel, {"boundary": "open"}),
        "photons": (f, kernel, {"noise": nlrd.Noise(2, 0.2, 10)}),
        "downsample": (f[::2, ::2], nlrd.physics.Downsample(kernel, 2), {}),
        "varying": (f, nlrd.physics.Varying([[kernel, kernel[::-1]]]), {"boundary": "open"}),
        "channels": (np.dstack([f, f[::-1]]), nlrd.physics.PerChannel([kernel, None]), {}),
    }
    return {name: nlrd.solve(model, x, blur, **more).u for name, (x, blur, more) in cases.items()}


def solves_of_light(model):
    """Points on a dark ground under photon noise, in as many dimensions as the model has."""
    (ndim,) = model.dimensions
    light, kernel = np.full((10, 20, 24)[-ndim:], 4.0), nlrd.kernels.gaussian(1.2, 5, ndim=ndim)
    light[(slice(4, None, 9),) * ndim] = 3000
    f = nlrd.degrade(light, kernel, noise=3)
    return np.asarray(nlrd.solve(model, f, kernel, noise=nlrd.Noise(3, 0.5), boundary="open").u)


def solves_through_a_focus_map(model):
    rows, columns = np.indices((20, 24))
    tilted = nlrd.physics.Defocus([[0.0], [3.0]])
    f = nlrd.degrade(60 + 120 * (rows > columns) + 30 * np.sin(columns), tilted, noise=4)
    return np.asarray(nlrd.solve(model, f, tilted, noise=4).u)


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in surface().items())
    (SAMPLES / f"surface-{sys.argv[1]}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
