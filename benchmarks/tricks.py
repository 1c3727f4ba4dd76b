"""What each compiler trick buys: the time of some work without it, over the time with it."""

import argparse
import contextlib
from unittest import mock

import jax
import jax.numpy as jnp

import nlrd_jax as nlrd
from benchmarks.timing import race, row
from nlrd_jax._numerics import blocks, powers, stencils
from nlrd_jax._numerics.compiling import supported

KERNEL = nlrd.kernels.disk(3)


def rolled(x, grid, radius=1):
    return lambda offset: jnp.roll(x.reshape(-1, *grid), [-o for o in offset], (1, 2)).reshape(x.shape)


# Each with the work that it is for, and the patches or the compiler option that undo it.
TRICKS = {
    "512-bit vectors": ("NLRD", "xla_cpu_prefer_vector_width"),
    "Matrix products without YNNPACK": ("balanced", "xla_cpu_experimental_ynn_fusion_type"),
    "Stencils as flat slices": ("NLRD", [(stencils, "neighbours", rolled)]),
    "Barriers to fusion": ("NLRD", [(stencils, "unfused", lambda function, x: function(x))]),
    "Powers by `exp` and `log`": (
        "NLRD",
        [
            (powers, "gray_level", lambda x, m, p: ((x / m) ** 2 + 1e-14) ** (p / 2)),
            (powers, "magnitude_power", lambda x, p: (x + 1e-8) ** (p / 2)),
        ],
    ),
    "Written adjoints of stencils": (
        "gradient of NLRD",
        [(stencils, "linear", lambda forward, _, *x: forward(*x))],
    ),
    "Written adjoints of convolutions": (
        "gradient of fast",
        [(blocks, "bilinear", lambda forward, _, __, *x: forward(*x))],
    ),
}


def compiled(work, side, undo=()):
    name, is_gradient = work.split()[-1], work.startswith("gradient")
    model = nlrd.NLRD(steps=10) if name == "NLRD" else nlrd.load(name)
    side = side // 4 if work == "gradient of fast" else side
    f = jnp.asarray(nlrd.samples.centre(nlrd.samples.load("camera"), side), jnp.float32)
    options = supported(tuple(option for option in model.traits.compiler_options if option[0] != undo))

    def spread(model, f):
        return jnp.var(nlrd.solve(model, f, KERNEL).u)

    jax.clear_caches()
    with contextlib.ExitStack() as stack:
        for patch in () if isinstance(undo, str) else undo:
            stack.enter_context(mock.patch.object(*patch))
        function = jax.jit(jax.grad(spread) if is_gradient else spread, compiler_options=options)
        program = function.lower(model, f).compile()
    return lambda: program(model, f)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=512)
    parser.add_argument("--tricks", type=int, default=len(TRICKS), help="take only the first few")
    args = parser.parse_args()
    row("trick", "work", "time without it")
    for name, (work, undo) in list(TRICKS.items())[: args.tricks]:
        times = race({"with": compiled(work, args.side), "without": compiled(work, args.side, undo)}, 15)
        row(name, work, times["without"] / times["with"])


if __name__ == "__main__":
    main()
