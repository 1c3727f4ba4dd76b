"""How the time and the memory of `nlrd combine` grow with the number of frames."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

import nlrd_jax as nlrd
from benchmarks.timing import in_new_process, row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=192)
    parser.add_argument("--counts", type=int, nargs="+", default=[50, 500])
    args = parser.parse_args()
    clean, rng = nlrd.samples.centre(nlrd.samples.load("camera"), args.side), np.random.default_rng(0)
    row("frames", "seconds", "against the first", "peak GB", "PSNR")
    with tempfile.TemporaryDirectory() as folder:
        result, times = Path(folder, "result.tif"), []
        for index in range(max(args.counts)):
            moved = ndimage.shift(clean, rng.normal(0, 2, 2) * (index > 0), order=5, mode="mirror")
            tifffile.imwrite(Path(folder, f"{index}.tif"), rng.normal(moved, 25).astype("f4"))
        # The first run only compiles.
        for count in 3, *args.counts:
            frames = [Path(folder, f"{index}.tif") for index in range(count)]
            words = ["combine", *frames, "-k", "none", "-o", result, "--overwrite"]
            _, seconds, peak = in_new_process(["-m", "nlrd_jax", *words])
            if len(times := [*times, seconds]) > 1:
                row(
                    count, seconds, seconds / times[1], peak, float(nlrd.psnr(tifffile.imread(result), clean))
                )


if __name__ == "__main__":
    main()
