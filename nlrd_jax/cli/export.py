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
    capture: Annotated[
        Path | None, Option(help="Instead, build in a saved capture, so that the file takes real pixels.")
    ] = None,
    noise: Annotated[str, Option(help=f"The noise, on the 0-255 scale: {options.NOISE_FORMS}.")] = "3",
    boundary: options.Boundary = "open",
    scale: options.Scale = 1,
    batch: Annotated[
        bool, Option("--batch", help="Take any number of images, along a further first axis.")
    ] = False,
    platform: Annotated[
        list[str] | None, Option(help="cpu, cuda, rocm or tpu; repeat for several. Default: this machine's.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a solver that runs with JAX alone.

    With --capture, the file holds `apply(model, image, capture)`, for float32 images of one shape, with
    their channels and in their own units. Otherwise it holds `solve(model, image, kernel).u`, for one
    channel on the 0-255 scale. An unstable solve gives NaN. Run it with
    jax.export.deserialize(file_bytes).call(image).

    \b
    Examples:
      nlrd export --shape 512,512,3 --capture camera.npz -o deblur.jax
      nlrd export fast --shape 512,512 --kernel disk:3 -o deblur.jax
    """
    from nlrd_jax.io._atomic import atomic, check_writable

    check_writable(output, overwrite)
    if sum(map(bool, (kernel, kernel_shape, capture))) != 1:
        raise ValueError(
            "the blur must be built in or passed; give one of --kernel, --kernel-shape and --capture"
        )
    if capture and (noise, boundary, scale) != ("3", "open", 1):
        raise ValueError("the capture decides the noise, the borders and the scale; leave those options out")
    if unknown := set(platform or ()) - {"cpu", "cuda", "rocm", "tpu"}:
        raise ValueError(f"unknown platform {unknown.pop()}; choose cpu, cuda, rocm or tpu")
    shapes = [_shape("--shape", shape)] + ([_shape("--kernel-shape", kernel_shape)] if kernel_shape else [])
    built_in = blurs.parse_kernel(kernel, scale=scale) if kernel else None
    _process.start_jax()
    import jax
    import jax.numpy as jnp
    from jax import export

    import nlrd_jax as nlrd
    from nlrd_jax._capture import files as capture_files
    from nlrd_jax.model_files import resolve

    chosen, stated = resolve(model), options.parse_noise(noise) or 0.0
    known = capture and capture_files.read(capture)

    def restore(image: jax.Array, *passed: jax.Array) -> jax.Array:
        if known:
            return nlrd.apply(chosen, image, known)
        blur = (
            built_in if not passed else passed[0] if scale == 1 else nlrd.physics.Downsample(passed[0], scale)
        )
        solution = nlrd.solve(chosen, image, blur, noise=stated, boundary=boundary)
        return jnp.where(solution.status == int(nlrd.Status.UNSTABLE), jnp.nan, solution.u)

    arguments = [jax.ShapeDtypeStruct(sides, jnp.float32) for sides in shapes]
    if batch:
        arguments[0] = jax.ShapeDtypeStruct((*export.symbolic_shape("n"), *shapes[0]), jnp.float32)

    def each(images: jax.Array, *passed: jax.Array) -> jax.Array:
        # Unlike `vmap`, a loop skips the stages that an image does not need.
        return jax.lax.map(lambda image: restore(image, *passed), images)

    exported = export.export(jax.jit(each if batch else restore), platforms=platform or None)(*arguments)
    with atomic(output, overwrite=overwrite) as partial:
        partial.write_bytes(exported.serialize())
    types = (f"float32[{', '.join(map(str, x.shape))}]" for x in arguments)
    terminal.say(f"wrote {output}, a function of {' and '.join(types)}")
