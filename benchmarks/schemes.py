"""How long each time scheme takes to reach t = 16 within a given error."""

import argparse
import functools
import warnings

import numpy as np

import nlrd_jax as nlrd
from benchmarks.timing import race, row

KERNEL = nlrd.kernels.motion(20, 60)
END = 16.0
ERRORS = (2.0, 0.5, 0.1)  # root mean square, in gray levels


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    quick = parser.parse_args().quick
    warnings.simplefilter("ignore", nlrd.StabilityWarning)
    f = nlrd.degrade(nlrd.samples.centre(nlrd.samples.load("camera"), 32 if quick else 256), KERNEL)

    def run(scheme: str, steps: int) -> nlrd.Solution:
        return nlrd.solve(nlrd.NLRD(scheme=scheme, tau=END / steps), f, KERNEL, steps=steps)

    # Extrapolation cancels the first-order error.
    exact = 2 * run("explicit", 4096).u - run("explicit", 2048).u
    fewest = {}
    schemes = ("explicit", "semi-implicit", "stabilised", "implicit", "fed")
    for scheme in schemes:
        for steps in [64] if quick else 2 ** np.arange(1, 12):
            solution = run(scheme, steps)
            for error in ERRORS:
                if (
                    solution.status != nlrd.Status.UNSTABLE
                    and np.sqrt(np.mean((solution.u - exact) ** 2)) <= error
                ):
                    fewest.setdefault((scheme, error), steps)
            if (scheme, ERRORS[-1]) in fewest:
                break
    times = race({key: functools.partial(run, key[0], steps) for key, steps in fewest.items()}, 3)
    row("scheme", *(f"error {error}" for error in ERRORS))
    for scheme in schemes:
        keys = [(scheme, error) for error in ERRORS]
        row(
            scheme,
            *(
                f"{1e3 * times[key]:.0f} ms, {fewest[key]} steps" if key in fewest else "not reached"
                for key in keys
            ),
        )


if __name__ == "__main__":
    main()
