"""Timing on a noisy machine."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from skimage import restoration


def seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(functions: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The median time of each, after a warm-up. They take turns, so that a busy spell slows all alike."""
    times = [[seconds(function) for function in functions.values()] for _ in range(rounds + 1)]
    return dict(zip(functions, np.median(times[1:], axis=0), strict=True))


def richardson_lucy_seconds() -> float:
    """The unit of speed: scikit-image's 50 iterations at 512², in float64."""
    f = np.random.default_rng(0).uniform(0.1, 1, (512, 512))
    np.ones(3_500_000).sum()  # once glibc has freed a large block, it keeps such, which favours the rival
    return min(seconds(lambda: restoration.richardson_lucy(f, np.ones((7, 7)) / 49, 50)) for _ in range(2))


# A child's peak memory starts from its parent's, so a small process stands between.
_WATCHER = """
import os, resource, subprocess, sys, time
os.sched_setaffinity(0, map(int, sys.argv[1].split()))
start = time.perf_counter()
subprocess.run([sys.executable, *sys.argv[2:]], check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9)
"""


def in_new_process(arguments: Sequence[object], cores: Sequence[int] = ()) -> tuple[str, float, float]:
    """Run Python. Returns its output, its seconds and the peak GB of its largest process (Linux)."""
    allowed = " ".join(map(str, cores or os.sched_getaffinity(0)))
    command = [sys.executable, "-c", _WATCHER, allowed, *map(str, arguments)]
    output, _, figures = subprocess.check_output(command, text=True).rstrip().rpartition("\n")
    elapsed, peak = map(float, figures.split())
    return output, elapsed, peak


def row(*cells: object) -> None:
    print("| " + " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in cells) + " |", flush=True)
