"""How long a user waits, beside another checkout: `python -m benchmarks.waiting FOLDER`."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image

import nlrd_jax as nlrd
from benchmarks.tiles import mosaic
from benchmarks.timing import row

# Each prints its median seconds.
FIT = """
times = []
data = [nlrd.samples.load(name) for name in nlrd.samples.HELD_OUT]
options = dict(crop=96, batch_size=4, updates=25, callback=lambda *_: times.append(time.perf_counter()))
nlrd.fit("balanced", data, degradation=nlrd.Degradation(nlrd.kernels.disk(3)), **options)
print(np.median(np.diff(times)))
"""
RESTORE = """
kernel, clean = {kernel}, nlrd.samples.load("astronaut", colour={colour})
f, times = nlrd.degrade(clean, kernel, boundary="open", channel_axis={axis}), []
for _ in range(12):
    times.append(time.perf_counter())
    nlrd.restore(f, kernel, channel_axis={axis})
print(np.median(np.diff(times)))
"""
PROGRAMS = {"An update of `fit`": FIT} | {
    f"512², {'colour' if colour else 'gray'}, `{kernel}`": RESTORE.format(
        kernel=f"nlrd.kernels.{kernel}", colour=colour, axis=-1 if colour else None
    )
    for kernel in ("disk(3)", "motion(20, 60)")
    for colour in (False, True)
}


def python(checkout: Path, folder: Path, *arguments: object) -> tuple[str, float]:
    """Its output and its seconds. The cache of programs is kept in `folder`."""
    environment = os.environ | {
        "PYTHONPATH": str(checkout),
        "JAX_COMPILATION_CACHE_DIR": str(folder / "cache"),
    }
    began = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, *map(str, arguments)], cwd=folder, env=environment, text=True
    )
    return output, time.perf_counter() - began


def photographs(checkout: Path, folder: Path) -> dict[str, float]:
    times = {}
    for name, shape, seed in (
        ("A first small photograph", (360, 480), 2),
        ("The next, of a megapixel", (860, 1160), 3),
    ):
        kernel = nlrd.kernels.shake(17, seed=seed)
        f = nlrd.degrade(mosaic(*shape, colour=True), kernel, noise=2, boundary="open", channel_axis=-1)
        Image.fromarray(f.round().clip(0, 255).astype(np.uint8)).save(folder / f"{seed}.jpg", quality=92)
        times[name] = python(checkout, folder, "-m", "nlrd_jax", "restore", f"{seed}.jpg")[1]
    return times


def in_python(checkout: Path, folder: Path) -> dict[str, float]:
    imports = "import time, numpy as np, nlrd_jax as nlrd\n"
    return {name: float(python(checkout, folder, "-c", imports + x)[0]) for name, x in PROGRAMS.items()}


def afresh(part, checkout: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        return part(checkout, Path(folder))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (photographs, in_python)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the folder of another checkout")
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--rounds", type=int, default=3, help="turns that each checkout takes")
    args = parser.parse_args()
    row("work", "seconds", "seconds there", "ratio")
    for part in args.parts:
        checkouts = (Path(__file__).parents[1].resolve(), args.other.resolve())
        rounds = [[afresh(parts[part], checkout) for checkout in checkouts] for _ in range(args.rounds)]
        for name in rounds[0][0]:
            ours, theirs = np.median([[times[name] for times in both] for both in rounds], 0)
            row(name, ours, theirs, ours / theirs)
