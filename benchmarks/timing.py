"""Timing on a noisy machine."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np


def seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(functions: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The median time of each, after a warm-up. They take turns, so that a busy spell slows all alike."""
    times = [[seconds(function) for function in functions.values()] for _ in range(rounds + 1)]
    return dict(zip(functions, np.median(times[1:], axis=0), strict=True))


def in_new_process(arguments: Sequence[object]) -> tuple[str, float, float]:
    """Run Python, and return its output, its seconds and its peak resident gigabytes (Linux)."""
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, text=True
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    return output, time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def row(*cells: object) -> None:
    print("| " + " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in cells) + " |", flush=True)
