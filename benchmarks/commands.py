"""The whole `nlrd restore` command on everyday work, in units of 50 Richardson-Lucy iterations at 512²."""

import argparse
import functools
import os
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

import nlrd_jax as nlrd
from benchmarks.tiles import mosaic
from benchmarks.timing import in_new_process, race, richardson_lucy_seconds, row

KERNEL, DISK = ("--kernel", "disk:3"), nlrd.kernels.disk(3)


def write(path: Path, clean: np.ndarray, seed: int = 0, kernel: np.ndarray | None = DISK) -> None:
    axis = -1 if clean.ndim == 3 else None
    f = nlrd.degrade(clean, kernel, noise=2, seed=seed, boundary="open", channel_axis=axis)
    Image.fromarray(f.round().clip(0, 255).astype(np.uint8)).save(path, quality=92)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--only", nargs="+", choices=["file", "photo", "folder"], default=["file", "photo", "folder"]
    )
    args = parser.parse_args()

    def measure(name: str, source: Path, *options: object) -> None:
        command = ["-m", "nlrd_jax", "restore", source, "--overwrite", *options]
        in_new_process(command)  # compiles
        runs = [(*in_new_process(command)[1:], richardson_lucy_seconds()) for _ in range(args.rounds)]
        time, peak, unit = np.median(runs, 0)
        row(name, time, time / unit, peak)

    row("work", "seconds", "times Richardson-Lucy", "peak GB")
    with tempfile.TemporaryDirectory() as name:
        folder, camera = Path(name), nlrd.samples.load("camera")
        if "file" in args.only:
            write(folder / "file.png", camera)
            measure("A 512² file", folder / "file.png", *KERNEL)
        if "photo" in args.only:
            write(folder / "photo.jpg", mosaic(3000, 4000, colour=True))
            measure("A 12-megapixel colour JPEG", folder / "photo.jpg", *KERNEL)
            measure("The same, with `fast`", folder / "photo.jpg", *KERNEL, "--model", "fast")
            measure("The same, with no kernel", folder / "photo.jpg")
        if "folder" in args.only:
            (folder / "many").mkdir()
            for seed, (top, left) in enumerate(25 * np.array(list(np.ndindex(10, 10)))):
                write(folder / "many" / f"{seed}.png", camera[top : top + 256, left : left + 256], seed)
            first, second, *_ = sorted(os.sched_getaffinity(0))
            command = ["-m", "nlrd_jax", "restore", folder / "many", "--overwrite", *KERNEL]
            runs = {n: functools.partial(in_new_process, command, n) for n in ((first,), (first, second))}
            one, two = race(runs, args.rounds).values()
            print(f"100 files of 256² take {one:.1f} s on one core, {one / two:.2f} times as long as on two.")


if __name__ == "__main__":
    main()
