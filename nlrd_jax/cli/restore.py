"""`nlrd restore`."""

import dataclasses
import functools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from nlrd_jax._support.threads import cores
from nlrd_jax.cli import _helpers, _process, batch, blurs, options, terminal
from nlrd_jax.cli.kernel import save_blur, searching, with_points
from nlrd_jax.presets import NAMES

if TYPE_CHECKING:
    import numpy as np

    from nlrd_jax._scenes.blurs import Sampling
    from nlrd_jax._scenes.settings import Settings


def _read_mask(path: Path, max_pixels: int) -> "np.ndarray":
    from nlrd_jax.io import read_image

    image = read_image(path, max_pixels=max_pixels)
    observed = abs(image.pixels) > 0
    return observed if image.channel_axis is None else observed.all(image.channel_axis)


def _sampling(path: Path | None, select: str | None) -> "Sampling":
    """What a kernel's file says of the pixels of the image that was chosen from it."""
    from nlrd_jax._scenes.blurs import Sampling
    from nlrd_jax.io.files import read_images, sniff

    if path is None or not path.is_file() or sniff(path) not in ("tiff", "fits"):
        return Sampling()
    images = read_images(path)
    return Sampling.of(next((x for x in images if x.name == str(select).partition(":")[0]), images[0]))


def _companion(path: Path | None, targets: dict[Path, Path], flag: str, serves_all: bool = False) -> None:
    """Refuse a further output that would be written twice, or over an image."""
    if path is not None and len(targets) > 1 and not serves_all:
        raise ValueError(f"{flag} names one file, and there are {len(targets)} inputs; give one input")
    if path is not None and path.resolve() in {x.resolve() for pair in targets.items() for x in pair}:
        raise ValueError(f"{flag} names the input or the output; give it a name of its own")


def _with_capture(settings: "Settings", source: Path, target: Path, path: Path) -> "Settings":
    """Save the capture of the first input, and give the settings that restore every input by it."""
    from nlrd_jax._estimation.request import Options
    from nlrd_jax._scenes.captures import capture_of_file
    from nlrd_jax._support.atomic import check_writable
    from nlrd_jax.errors import FileError
    from nlrd_jax.model_files import save

    check_writable(target, settings.overwrite)
    try:
        capture = capture_of_file(source, settings, lambda text: terminal.say(f"{source}: {text}"))
    except ValueError as error:
        raise error if isinstance(error, FileError) else FileError(f"{source}: {error}") from error
    save(capture, path, overwrite=settings.overwrite)
    for line in (*str(capture).splitlines(), f"wrote {path}"):
        terminal.say(line)
    trust = Options(trust_kernel=settings.options["trust_kernel"])
    return dataclasses.replace(settings, kernel=capture, options=trust, tone_curve="auto")


def _restore_one(
    targets: dict[Path, Path],
    settings: "Settings",
    preview: str | None,
    save_kernel: Path | None,
    source: Path,
) -> None:
    from nlrd_jax._scenes.files import restore_file
    from nlrd_jax._support.atomic import check_writable

    target, overwrite = targets[source], settings.overwrite
    picture = Path(
        preview or target.with_name(f"{target.name if len(targets) > 1 else target.stem}.preview.png")
    )
    if preview is not None:
        check_writable(picture, overwrite)
        if source.resolve() == target.resolve():
            raise ValueError("--preview needs the input as it was; give -o another name")
    with terminal.progress(source.name) as progress:
        clipped, defects, choices, plans = restore_file(
            source, target, settings, progress, lambda text: terminal.say(f"{source}: {text}")
        )
    for choice in sorted(choices):
        terminal.say(f"{source}: {choice}")
    if defects:
        terminal.say(
            f"{source}: left out {defects:,} values that the blur does not explain, and filled them in "
            "or kept them; --keep-defects uses them"
        )
    batch.report_written(target, clipped)
    if save_kernel:
        save_blur(
            save_kernel, [part.job.request.operator for part in plans[0].parts], plans[0].result, overwrite
        )
    if preview is not None:
        from nlrd_jax._scenes.preview import write_preview
        from nlrd_jax.physics._blurs import sharpest

        shown = plans[0].parts[len(plans[0].parts) // 2].job.request.operator
        write_preview(
            source,
            target,
            sharpest(shown.blurs),
            picture,
            settings.channel_axis,
            settings.max_pixels,
            overwrite,
        )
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
    points: options.Points = None,
    save_points: options.SavePoints = None,
    refine: Annotated[
        bool, Option("--refine", help="Take --kernel as a rough start, and improve it.")
    ] = False,
    save_kernel: Annotated[Path | None, Option(help="Also write the kernel, for use with --kernel.")] = None,
    capture: Annotated[
        Path | None,
        Option(help="Restore by a saved capture, and estimate nothing: one treatment for a series."),
    ] = None,
    save_capture: Annotated[
        Path | None,
        Option(help="Write all that is worked out for the first input, and restore every input by it."),
    ] = None,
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
    strength: Annotated[
        float, Option(help="From 0, the input, to 2. Under 1 the result is softer and keeps some grain.")
    ] = 1.0,
    noise: Annotated[
        str | None, Option(help=f"The noise: {options.NOISE_FORMS}. Default: estimated.")
    ] = None,
    mask: Annotated[
        Path | None, Option(help="An image that is 0 at the pixels to ignore and fill in.")
    ] = None,
    keep_defects: Annotated[
        bool, Option("--keep-defects", help="Trust every pixel, even bad ones, captions and empty margins.")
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
    tone_curve: Annotated[
        Literal["auto", "srgb", "linear"],
        Option(help="srgb if the values were encoded after the blur, as a camera's are. auto decides."),
    ] = "auto",
    linear: Annotated[
        bool, Option("--linear", help="Work in linear light: short for --tone-curve srgb.")
    ] = False,
    resolution: Annotated[
        float | None,
        Option(help="Restore as light, with points this many pixels wide at half height. For stars: 1.9."),
    ] = None,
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
      nlrd restore frames/ --save-capture camera.npz
      nlrd restore field.fits --kernel stars
      nlrd restore stack.tif --kernel psf.tif -o sharp.tif
      nlrd restore scenes/ --kernel mtf:0.3 -o sharp/
    """
    from nlrd_jax._support.atomic import check_writable
    from nlrd_jax.io.kernel_files import check_kernel_name

    targets = batch.destinations(inputs, output)
    _companion(save_kernel, targets, "--save-kernel")
    _companion(save_points, targets, "--save-points")
    _companion(Path(preview) if preview else None, targets, "--preview")
    if save_kernel:
        check_kernel_name(save_kernel, overwrite)
    if preview and not preview.lower().endswith(".png"):
        raise ValueError(f"{preview}: is no name for the preview; end it in .png, or put --preview last")
    if save_capture:
        _companion(save_capture, targets, "--save-capture", serves_all=True)
        check_writable(save_capture, overwrite)
    if linear and tone_curve == "linear":
        raise ValueError(
            "--linear undoes sRGB, and --tone-curve linear says that there is none; leave one out"
        )
    if capture is not None:
        blur_options = {"--kernel": kernel, "--region": region, "--refine": refine, "--scale": scale != 1}
        blur_options |= {"--points": bool(points), "--save-points": bool(save_points)}
        if given := [
            flag
            for flag, value in (
                blur_options | {"--linear": linear, "--tone-curve": tone_curve != "auto"}
            ).items()
            if value
        ]:
            raise ValueError(f"the capture settles what {given[0]} would; leave one of them out")
    blur = blurs.parse_blur(kernel or "auto", kernel_select, kernel_background, kernel_corner, scale)
    processes = 1 if scheduler else min(workers or 2, cores())
    small, others = _helpers.sorted_out(list(targets), processes)
    with _helpers.started(processes - 1 if small else 0, apart=not others) as helpers:
        _process.start_jax(solves_only=True)
        from nlrd_jax._capture import files as capture_files
        from nlrd_jax._scenes.settings import Settings
        from nlrd_jax.model_files import resolve

        known = capture and capture_files.read(capture)
        settings = Settings(
            kernel=known
            or with_points(searching(blur.value, region, refine), points, save_points, overwrite),
            model=resolve(model),
            options={
                "noise": options.parse_noise(noise),
                "boundary": boundary,
                "data_range": data_range,
                "nonnegative": nonnegative,
                "find_defects": not keep_defects,
                "trust_kernel": trust_kernel,
            },
            tile=tile,
            channel_axis=channel_axis,
            tone_curve="srgb" if linear else tone_curve,
            resolution=resolution,
            strength=strength,
            floats=floats,
            overwrite=overwrite,
            max_pixels=max_pixels,
            scheduler=scheduler,
            workers=workers,
            mask=None if mask is None else _read_mask(mask, max_pixels),
            samplings=tuple(_sampling(path, kernel_select) for path in blur.files),
            scale=known.operator.scale if known else scale,
        )
        if save_capture:
            settings = _with_capture(settings, *next(iter(targets.items())), save_capture)
        work = functools.partial(_restore_one, targets, settings, preview, save_kernel)
        failures = _helpers.share(helpers, small, functools.partial(batch.attempt, work))
    batch.finish(failures + batch.attempt_each(others, work))
