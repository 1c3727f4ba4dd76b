"""How far a tiled result is from the untiled one, on a mosaic of the samples."""

import argparse

import numpy as np

import nlrd_jax as nlrd
from benchmarks.timing import row
from nlrd_jax.cli.blurs import parse_kernel


def mosaic(height: int, width: int, colour: bool = False) -> np.ndarray:
    names = (
        ("astronaut", "coffee", "chelsea", "rocket") if colour else ("camera", "gravel", "astronaut", "coins")
    )
    pieces = [nlrd.samples.centre(nlrd.samples.load(name, colour=colour), 300) for name in names]
    square = np.vstack([np.hstack(pieces[:2]), np.hstack(pieces[2:])])
    return np.pad(square, [(0, height), (0, width), (0, 0)][: square.ndim], "reflect")[:height, :width]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=2048)
    parser.add_argument("--models", nargs="+", default=["balanced", "best"])
    parser.add_argument("--kernels", nargs="+", default=["disk:3", "motion:20,60"])
    args = parser.parse_args()
    clean = mosaic(args.side, args.side)
    row("model", "kernel", "greatest difference", "root mean square", "change of PSNR")
    for name in args.kernels:
        kernel = parse_kernel(name)
        f = nlrd.degrade(clean, kernel, boundary="open")
        for model in args.models:
            tiled, whole = (nlrd.restore(f, kernel, model=model, tile=tile) for tile in (None, 2 * args.side))
            change = nlrd.psnr(tiled, clean) - nlrd.psnr(whole, clean)
            row(model, name, np.abs(tiled - whole).max(), np.std(tiled - whole), f"{change:.4f}")


if __name__ == "__main__":
    main()
