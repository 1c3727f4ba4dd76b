"""`nlrd restore`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from nlrd_jax.cli import batch, options, terminal
from nlrd_jax.presets import NAMES


def _read_mask(path: Path, max_pixels: int) -> Any:
    from nlrd_jax.io import read_image

    image = read_image(path, max_pixels=max_pixels)
    observed = abs(image.pixels) > 0
    return observed if image.channel_axis is None else observed.all(image.channel_axis)


def _kernel_pixel(path: Path) -> tuple[float, str] | None:
    from nlrd_jax.io._pixel_size import pixel_size
    from nlrd_jax.io.files import read_images, sniff

    return pixel_size(read_images(path)[0]) if path.is_file() and sniff(path) in ("tiff", "fits") else None


def restore(
    inputs: options.Inputs,
    output: options.Output,
    kernel: options.Kernel,
    model: Annotated[
        str, Option("--model", "-m", help=f"A model file, or one of: {', '.join(NAMES)}.")
    ] = "balanced",
    noise: Annotated[
        str | None, Option(help=f"The noise: {options.NOISE_FORMS}. Default: estimated.")
    ] = None,
    mask: Annotated[
        Path | None, Option(help="An image that is 0 at the pixels to ignore and fill in.")
    ] = None,
    keep_defects: Annotated[
        bool, Option("--keep-defects", help="Do not search for bad pixels, cosmic rays and empty margins.")
    ] = False,
    nonnegative: Annotated[
        bool | None,
        Option("--nonnegative/--signed", help="Whether values can be under 0. Default: only if some are."),
    ] = None,
    trust_kernel: Annotated[
        bool, Option("--trust-kernel", help="Do not narrow a kernel that the image contradicts.")
    ] = False,
    boundary: options.Boundary = "open",
    data_range: Annotated[float | None, Option(help="Full scale. Default: the span of the values.")] = None,
    channel_axis: options.ChannelAxis = None,
    linear: options.Linear = False,
    floats: options.Floats = False,
    kernel_select: options.KernelSelect = None,
    kernel_background: options.KernelBackground = None,
    kernel_corner: options.KernelCorner = None,
    tile: Annotated[
        int | None, Option(min=16, help="The side of a tile. Default: only large images are tiled.")
    ] = None,
    workers: Annotated[
        int | None, Option(min=1, help="Tiles to work on at once. Default: 2, or 1 if they are large.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(help="The address of a dask.distributed scheduler to run on.")
    ] = None,
    max_pixels: options.MaxPixels = 2**31,
    overwrite: options.Overwrite = False,
) -> None:
    """Deblur and denoise images, keeping their type, units and metadata."""
    targets = batch.destinations(inputs, output)
    blur = options.parse_kernel(kernel, kernel_select, kernel_background, kernel_corner)
    options.start_jax()
    from nlrd_jax.model_files import load
    from nlrd_jax.scenes.files import restore_file
    from nlrd_jax.scenes.settings import Settings

    shared = {
        "model": load(model),
        "noise": options.parse_noise(noise),
        "boundary": boundary,
        "data_range": data_range,
        "tile": tile,
        "nonnegative": nonnegative,
        "find_defects": not keep_defects,
        "trust_kernel": trust_kernel,
    }
    observed = None if mask is None else _read_mask(mask, max_pixels)
    settings = Settings(
        blur,
        shared,
        channel_axis,
        linear,
        floats,
        overwrite,
        max_pixels,
        scheduler,
        workers,
        observed,
        _kernel_pixel(Path(kernel[0])),
    )

    def work(source: Path) -> None:
        with terminal.progress(source.name) as progress:
            clipped, defects = restore_file(source, targets[source], settings, progress)
        if defects:
            terminal.say(
                f"{source}: left out {defects:,} values as bad pixels, fill or empty margin; "
                "--keep-defects uses them"
            )
        batch.report_written(targets[source], clipped)

    batch.finish(batch.attempt_each(targets, work))
