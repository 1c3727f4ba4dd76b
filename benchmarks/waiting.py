"""How long a user waits: `python -m benchmarks.waiting`. With `--beside FOLDER`, against that checkout."""

import argparse
import contextlib
import json
import os
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import nlrd_jax as nlrd
from benchmarks.commands import write
from benchmarks.tiles import mosaic
from benchmarks.timing import in_new_process, row

# Each program prints a table of seconds.
START = """
import json, time, jax, numpy as np, nlrd_jax as nlrd
kernel, times = nlrd.kernels.disk(3), {}
"""
FIT = """
scenes = [nlrd.samples.load("camera")[i : i + 128, 200:328] for i in range(0, 400, 80)]
pairs = [nlrd.Pair(nlrd.degrade(x, kernel, boundary="open"), x, kernel) for x in scenes]
began, clock = time.process_time(), []
def note(*_):
    clock.append(time.perf_counter())
    times.setdefault("`fit` on five pairs, until its first update (CPU)", time.process_time() - began)
nlrd.fit("balanced", pairs, crop=96, batch_size=4, updates=25, callback=note)
times["An update of `fit` on `balanced`"] = np.median(np.diff(clock))
"""
FRAMES = """
f = nlrd.degrade(nlrd.samples.load("camera"), kernel, boundary="open").astype("f4")
apply, model, capture = jax.jit(nlrd.apply), nlrd.load("balanced"), nlrd.estimate_capture(f, kernel)
for name, run in {
    "`restore`, gray, 512², with a kernel": lambda: nlrd.restore(f, kernel),
    "`jit(apply)` on such a frame": lambda: apply(model, f, capture),
}.items():
    clock = [(jax.block_until_ready(run()), time.perf_counter())[1] for _ in range(16)]
    times[name] = np.median(np.diff(clock))
"""


def python(checkout: Path, folder: Path, *arguments: object) -> tuple[str, float, float]:
    """Its output, its seconds and its peak GB. The cache of programs is kept in `folder`."""
    environment = {"PYTHONPATH": str(checkout), "JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    with mock.patch.dict(os.environ, environment), contextlib.chdir(folder):
        return in_new_process(arguments)


def photographs(checkout: Path, folder: Path) -> dict[str, float]:
    times = {}
    small, large = mosaic(360, 480, colour=True), mosaic(860, 1160, colour=True)
    for name, clean, kernel in (
        ("A first photograph with no kernel, on an empty cache", small, nlrd.kernels.shake(17, seed=2)),
        ("The next, of a megapixel and another shape", large, nlrd.kernels.shake(17, seed=3)),
        ("Another, which is sharp in places", large, None),
        ("Another, gray, which is sharp throughout", mosaic(860, 1160), None),
    ):
        write(folder / "photo.jpg", clean, kernel=kernel)
        times[name] = python(checkout, folder, "-m", "nlrd_jax", "restore", "photo.jpg", "--overwrite")[1]
    return times


def large(checkout: Path, folder: Path) -> dict[str, float]:
    write(folder / "photo.jpg", mosaic(3000, 4000, colour=True))
    command = "-m", "nlrd_jax", "restore", "photo.jpg", "--overwrite", "--kernel", "disk:3"
    _, (_, seconds, peak) = (python(checkout, folder, *command) for _ in range(2))
    return {"A 12-megapixel JPEG with its kernel, whole command": seconds, "Its peak memory, in GB": peak}


def _printed(program: str, checkout: Path, folder: Path) -> dict[str, float]:
    return json.loads(python(checkout, folder, "-c", f"{START}{program}print(json.dumps(times))")[0])


def frames(checkout: Path, folder: Path) -> dict[str, float]:
    return _printed(FRAMES, checkout, folder)


def fit(checkout: Path, folder: Path) -> dict[str, float]:
    return _printed(FIT, checkout, folder)


def afresh(part, checkout: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        return part(checkout, Path(folder))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (frames, large, photographs, fit)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--beside", type=Path, help="the folder of another checkout")
    parser.add_argument("--rounds", type=int, default=3, help="turns that each checkout takes")
    args = parser.parse_args()
    checkouts = [path.resolve() for path in (Path(__file__).parents[1], args.beside) if path]
    row("work", "seconds", *["seconds there", "ratio"] * bool(args.beside))
    for part in args.parts:
        rounds = [[afresh(parts[part], checkout) for checkout in checkouts] for _ in range(args.rounds)]
        for name in rounds[0][0]:
            ours, *theirs = np.median([[times[name] for times in each] for each in rounds], 0)
            row(name, ours, *theirs, *(ours / x for x in theirs))
