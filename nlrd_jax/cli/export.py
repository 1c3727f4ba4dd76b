"""`nlrd export`."""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from nlrd_jax.cli import _process, blurs, options, terminal


def _shape(name: str, text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"[1-9]\d*([,x][1-9]\d*){0,3}", text):
        raise ValueError(f"cannot read {name} {text}; give the sides, such as 512,512")
    return tuple(map(int, re.split("[,x]", text)))


def export(
    output: Annotated[Path, Option("--output", "-o", help="The file to write.")],
    shape: Annotated[str, Option(help="The image's sides, such as 512,512.")],
    model: Annotated[str, Argument(help="A preset's name or a model file.")] = "balanced",
    kernel: Annotated[
        list[str] | None, Option("--kernel", "-k", help=f"Build in this blur: {options.FORMS}.")
    ] = None,
    kernel_shape: Annotated[
        str | None, Option(help="Instead, take a kernel with these sides as a second argument.")
    ] = None,
    noise: Annotated[str, Option(help=f"The noise, on the 0-255 scale: {options.NOISE_FORMS}.")] = "3",
    boundary: options.Boundary = "open",
    scale: options.Scale = 1,
    platform: Annotated[
        list[str] | None, Option(help="cpu, cuda, rocm or tpu; repeat for several. Default: this machine's.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a solver that runs with JAX alone.

    The file holds `solve(model, image, kernel).u` for float32 images of one shape on the 0-255 scale, or
    NaN if that solve is unstable. Run it with jax.export.deserialize(file_bytes).call(image).

    \b
    Example:
      nlrd export fast --shape 512,512 --kernel disk:3 -o deblur.jax
    """
    from nlrd_jax._support.atomic import atomic, check_writable

    check_writable(output, overwrite)
    if bool(kernel) == bool(kernel_shape):
        raise ValueError("the blur must be built in or passed; give one of --kernel and --kernel-shape")
    if unknown := set(platform or ()) - {"cpu", "cuda", "rocm", "tpu"}:
        raise ValueError(f"unknown platform {unknown.pop()}; choose cpu, cuda, rocm or tpu")
    shapes = [_shape("--shape", shape)] + ([_shape("--kernel-shape", kernel_shape)] if kernel_shape else [])
    built_in = blurs.parse_kernel(kernel, scale=scale) if kernel else None
    _process.start_jax()
    import jax
    import jax.numpy as jnp
    from jax import export

    import nlrd_jax as nlrd

    chosen, stated = nlrd.load(model), options.parse_noise(noise)

    def restore(image: jax.Array, *passed: jax.Array) -> jax.Array:
        blur = (
            built_in if not passed else passed[0] if scale == 1 else nlrd.physics.Downsample(passed[0], scale)
        )
        solution = nlrd.solve(chosen, image, blur, noise=stated, boundary=boundary)
        return jnp.where(solution.status == int(nlrd.Status.UNSTABLE), jnp.nan, solution.u)

    arguments = [jax.ShapeDtypeStruct(sides, jnp.float32) for sides in shapes]
    exported = export.export(jax.jit(restore), platforms=platform or None)(*arguments)
    with atomic(output, overwrite=overwrite) as partial:
        partial.write_bytes(exported.serialize())
    terminal.say(f"wrote {output}, a function of {' and '.join(f'float32{list(sides)}' for sides in shapes)}")
