"""`nlrd restore`."""

import functools
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from nlrd_jax._support.threads import cores
from nlrd_jax.cli import _helpers, _process, batch, blurs, options, terminal
from nlrd_jax.cli.kernel import save_blur, searching
from nlrd_jax.presets import NAMES


def _read_mask(path: Path, max_pixels: int) -> Any:
    from nlrd_jax.io import read_image

    image = read_image(path, max_pixels=max_pixels)
    observed = abs(image.pixels) > 0
    return observed if image.channel_axis is None else observed.all(image.channel_axis)


def _sampling(path: Path | None) -> Any:
    from nlrd_jax.io.files import read_images, sniff
    from nlrd_jax.scenes.blurs import Sampling

    is_stated = path is not None and path.is_file() and sniff(path) in ("tiff", "fits")
    return Sampling.of(read_images(path)[0]) if path and is_stated else Sampling()


def _companion(path: Path | None, targets: dict[Path, Path], flag: str) -> None:
    """Refuse a file for the kernel or the preview that would be written twice, or over an image."""
    if path is not None and len(targets) > 1:
        raise ValueError(f"{flag} names one file, and there are {len(targets)} inputs; give one input")
    if path is not None and path.resolve() in {x.resolve() for pair in targets.items() for x in pair}:
        raise ValueError(f"{flag} names the input or the output; give it a name of its own")


def _restore_one(
    targets: dict[Path, Path], settings: Any, preview: str | None, save_kernel: Path | None, source: Path
) -> None:
    from nlrd_jax._support.atomic import check_writable
    from nlrd_jax.scenes.files import restore_file

    target, overwrite = targets[source], settings.overwrite
    picture = Path(
        preview or target.with_name(f"{target.name if len(targets) > 1 else target.stem}.preview.png")
    )
    if preview is not None:
        check_writable(picture, overwrite)
        if source.resolve() == target.resolve():
            raise ValueError("--preview needs the input as it was; give -o another name")
    with terminal.progress(source.name) as progress:
        clipped, defects, plans = restore_file(
            source, target, settings, progress, lambda text: terminal.say(f"{source}: {text}")
        )
    if defects:
        terminal.say(
            f"{source}: left out {defects:,} values as bad pixels, fill or empty margin; "
            "--keep-defects uses them"
        )
    batch.report_written(target, clipped)
    if save_kernel:
        save_blur(save_kernel, [part.blur for part in plans[0].parts], plans[0].result, overwrite)
    if preview is not None:
        from nlrd_jax.scenes.preview import write_preview

        shown = plans[0].parts[len(plans[0].parts) // 2].job.request.kernel
        write_preview(source, target, shown, picture, settings.channel_axis, settings.max_pixels, overwrite)
        terminal.say(f"wrote {picture}")


def restore(
    inputs: options.Inputs,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="A file, or a folder for several inputs. Default: NAME.restored.EXT."),
    ] = None,
    kernel: Annotated[
        list[str] | None,
        Option(
            "--kernel",
            "-k",
            help="The blur. Default: auto, which finds it. stars[:SIZE[,ROWSxCOLUMNS]] and beads[:SIZE] "
            f"measure it from points. Or give it: {options.FORMS}. Repeat it for each channel.",
        ),
    ] = None,
    region: options.Region = None,
    refine: Annotated[
        bool, Option("--refine", help="Take --kernel as a rough start, and improve it.")
    ] = False,
    save_kernel: Annotated[Path | None, Option(help="Also write the kernel, for use with --kernel.")] = None,
    preview: Annotated[
        str | None,
        Option(
            metavar="[PNG]", help="Also write a before-and-after picture. Default name: OUTPUT.preview.png."
        ),
    ] = None,
    scale: options.Scale = 1,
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
        int | None,
        Option(min=1, help="Tiles or small files to work on at once. Default: 2, or 1 if they are large."),
    ] = None,
    scheduler: Annotated[
        str | None, Option(help="The address of a dask.distributed scheduler to run on.")
    ] = None,
    max_pixels: options.MaxPixels = 2**31,
    overwrite: options.Overwrite = False,
) -> None:
    """Deblur and denoise images.

    Their type, units and metadata are kept. Without --kernel, the blur is found from each picture.

    \b
    Examples:
      nlrd restore photo.jpg --preview
      nlrd restore field.fits --kernel stars
      nlrd restore stack.tif --kernel psf.tif -o sharp.tif
      nlrd restore scenes/ --kernel mtf:0.3 -o sharp/
    """
    from nlrd_jax.io.kernel_files import check_kernel_name

    targets = batch.destinations(inputs, output)
    _companion(save_kernel, targets, "--save-kernel")
    _companion(Path(preview) if preview else None, targets, "--preview")
    if save_kernel:
        check_kernel_name(save_kernel, overwrite)
    if preview and not preview.lower().endswith(".png"):
        raise ValueError(f"{preview}: is no name for the preview; end it in .png, or put --preview last")
    blur = blurs.parse_blur(kernel or "auto", kernel_select, kernel_background, kernel_corner)
    processes = 1 if scheduler else min(workers or 2, cores())
    small, others = _helpers.sorted_out(list(targets), processes)
    with _helpers.started(processes - 1 if small else 0, apart=not others) as helpers:
        _process.start_jax(solves_only=True)
        from nlrd_jax.model_files import load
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
            searching(blur.value, region, refine),
            shared,
            channel_axis,
            linear,
            floats,
            overwrite,
            max_pixels,
            scheduler,
            workers,
            observed,
            tuple(map(_sampling, blur.files)),
            scale,
        )
        work = functools.partial(_restore_one, targets, settings, preview, save_kernel)
        failures = _helpers.share(helpers, small, functools.partial(batch.attempt, work))
    batch.finish(failures + batch.attempt_each(others, work))
