"""What each cache of compiled programs buys, on work that has been done once before."""

import argparse
import functools
import os
import tempfile
from pathlib import Path
from unittest import mock

import nlrd_jax as nlrd
from benchmarks.commands import write
from benchmarks.timing import in_new_process, race, row
from nlrd_jax.learning import _updates

# Within another program, the command uses JAX's cache and not its own.
AS_LIBRARY = ("-c", "import sys, nlrd_jax.cli; sys.exit(nlrd_jax.cli.main(sys.argv[1:]))")
AS_PROGRAM = ("-m", "nlrd_jax")


def command(entry, words, is_cached):
    with mock.patch.dict(os.environ, {} if is_cached else {"JAX_ENABLE_COMPILATION_CACHE": "false"}):
        in_new_process([*entry, *words, "--overwrite"])


def fit_again(pair, is_cached):
    if not is_cached:
        _updates._compiled.cache_clear()
    nlrd.fit(nlrd.NLRD(), [pair], steps=10, updates=10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", nargs="+", default=["restore", "train", "fit"])
    args = parser.parse_args()
    clean, kernel = nlrd.samples.load("camera"), nlrd.kernels.disk(3)
    pair = nlrd.Pair(nlrd.degrade(clean[:96, :96], kernel), clean[:96, :96], kernel)
    row("work", "cache", "seconds with it", "times as long without")
    with tempfile.TemporaryDirectory() as name, mock.patch.dict(os.environ, XDG_CACHE_HOME=name):
        os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
        write(file := Path(name, "file.png"), clean)
        restore = ("restore", file, "--kernel", "disk:3")
        train = ("train", file, "--kernel", "disk:3", "--updates", 3, "-o", Path(name, "model.npz"))
        rivals = {
            ("restore", "the command's own, against JAX's"): [
                functools.partial(command, entry, restore, True) for entry in (AS_PROGRAM, AS_LIBRARY)
            ],
            ("train", "JAX's"): [functools.partial(command, AS_PROGRAM, train, x) for x in (True, False)],
            ("fit", "the optimiser's update, in memory"): [
                functools.partial(fit_again, pair, x) for x in (True, False)
            ],
        }
        for (work, cache), runs in rivals.items():
            if work in args.only:
                cached, other = race(dict(enumerate(runs)), args.rounds).values()
                row(work, cache, cached, other / cached)


if __name__ == "__main__":
    main()
