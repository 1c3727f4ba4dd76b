"""`nlrd restore`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from nlrd_jax.cli import batch, options, terminal
from nlrd_jax.presets import NAMES


def restore(
    inputs: options.Inputs,
    output: options.Output,
    kernel: options.Kernel,
    model: Annotated[
        str, Option("--model", "-m", help=f"A model file, or one of: {', '.join(NAMES)}.")
    ] = "balanced",
    noise: Annotated[
        float | None, Option(min=0, help="The noise, in the file's units. Default: estimated.")
    ] = None,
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
    from nlrd_jax.scenes.files import Settings, restore_file

    shared = {
        "model": load(model),
        "noise": noise,
        "boundary": boundary,
        "data_range": data_range,
        "tile": tile,
    }
    settings = Settings(blur, shared, channel_axis, linear, floats, overwrite, max_pixels, scheduler, workers)

    def work(source: Path) -> None:
        with terminal.progress(source.name) as progress:
            clipped = restore_file(source, targets[source], settings, progress)
        batch.report_written(targets[source], clipped)

    batch.finish(batch.attempt_each(targets, work))
