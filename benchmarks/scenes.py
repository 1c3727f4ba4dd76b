"""Megapixels a second and peak memory of `nlrd restore`, by scene size and workers, start-up included.

The settings take turns, and medians are shown. One worker is also timed on one core alone.
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
import tifffile

import nlrd_jax as nlrd
from benchmarks.timing import in_new_process, row
from nlrd_jax.cli.blurs import parse_kernel


def write_scene(path: Path, side: int, kernel: np.ndarray) -> None:
    blurred, rng = nlrd.degrade(nlrd.samples.load("camera"), kernel, noise=0), np.random.default_rng(0)
    tiles = ((16 * rng.normal(blurred + 20, 3)).astype(np.uint16) for _ in range((-(-side // 512)) ** 2))
    tifffile.imwrite(path, tiles, shape=(side, side), dtype=np.uint16, tile=(512, 512), compression="zlib")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", default=[6144])
    parser.add_argument("--workers", type=int, nargs="+", default=[2, 1])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--kernel", default="disk:3")
    parser.add_argument("--model", default="balanced")
    args = parser.parse_args()
    cores = sorted(os.sched_getaffinity(0))
    settings = [(workers, cores) for workers in args.workers] + [(1, cores[:1])] * (1 in args.workers)
    row("side", "workers", "cores", "seconds", "megapixels a second", "peak GB")
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "scene.tif"), Path(folder, "sharp.tif")
        options = ["-k", args.kernel, "-m", args.model, "--overwrite"]
        command = ["-m", "nlrd_jax", "restore", source, "-o", target, *options, "--workers"]
        for side in args.sides:
            write_scene(source, side, parse_kernel(args.kernel))
            in_new_process([*command, args.workers[0]])  # compiles
            runs = [[in_new_process([*command, n], on)[1:] for n, on in settings] for _ in range(args.rounds)]
            for (workers, on), (time, peak) in zip(settings, np.median(runs, 0), strict=True):
                row(side, workers, len(on), time, side**2 / 1e6 / time, peak)


if __name__ == "__main__":
    main()
