"""The cost of the paper's step: against NumPy and its own FFTs, of its gradient, and by image size."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import nlrd_jax as nlrd
from benchmarks.timing import in_new_process, race, row, seconds
from tests import reference

KERNEL = nlrd.kernels.motion(20, 60)
STEPS = 30


def problem(size: int) -> jax.Array:
    return jnp.asarray(
        nlrd.degrade(np.pad(nlrd.samples.load("camera"), (0, size), "reflect")[:size, :size], KERNEL),
        jnp.float32,
    )


def loss(model: nlrd.NLRD, f: jax.Array, steps: int = STEPS) -> jax.Array:
    return jnp.mean((nlrd.solve(model, f, KERNEL, steps=steps).u - f) ** 2)


@jax.jit
def four_ffts(f: jax.Array) -> jax.Array:
    def transforms(x: jax.Array, _: None) -> tuple[jax.Array, None]:
        spectrum = jnp.fft.rfft2(x)
        return sum(jnp.fft.irfft2(share * spectrum) for share in (0.5, 0.3, 0.2)), None

    return jax.lax.scan(transforms, f, length=STEPS)[0]


def ratios(size: int) -> None:
    f, model, gradient = problem(size), nlrd.NLRD(), jax.jit(jax.grad(loss))
    runs = {
        "forward": lambda: nlrd.solve(model, f, KERNEL, steps=STEPS),
        "gradient": lambda: gradient(model, f),
        "four FFTs": lambda: four_ffts(f),
        "NumPy": lambda: reference.solve(f, KERNEL, STEPS),
    }
    first = {name: seconds(runs[name]) for name in ("forward", "gradient")}
    times = race(runs, 15)
    row(f"{size} x {size}", "ms a step", "times the forward pass", "seconds to compile")
    for name, time in times.items():
        row(name, 1e3 * time / STEPS, time / times["forward"], first[name] - time if name in first else "")
    stops = race(
        {tol: lambda tol=tol: nlrd.solve(model, f, KERNEL, steps=500, tol=tol) for tol in (0.005, None)}, 1
    )
    print(f"With tol=0.005, 500 steps take {stops[0.005] / stops[None]:.1%} of the time.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, help="time one size alone")
    parser.add_argument(
        "--long-gradient", action="store_true", help="only differentiate 500 steps at 512 x 512"
    )
    parser.add_argument("--quick", action="store_true", help="only check that the ratios run")
    args = parser.parse_args()
    if args.quick:
        ratios(32)
    elif args.long_gradient:
        print(jax.jit(jax.grad(lambda model, f: loss(model, f, 500)))(nlrd.NLRD(tau=0.25), problem(512)).lam)
    elif args.size:
        f = problem(args.size)
        print(100 * race({"": lambda: nlrd.solve(nlrd.NLRD(), f, KERNEL, steps=10)}, 3)[""])
    else:
        row("side", "ms a step", "peak GB")
        for size in (256, 512, 1024, 2048, 4096):
            output, _, peak = in_new_process(["-m", "benchmarks.step", "--size", size])
            row(size, float(output), peak)
        print(
            "A gradient through 500 steps peaks at "
            f"{in_new_process(['-m', 'benchmarks.step', '--long-gradient'])[2]:.2f} GB."
        )
        ratios(512)


if __name__ == "__main__":
    main()
