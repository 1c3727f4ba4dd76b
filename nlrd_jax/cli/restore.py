"""`nlrd restore`."""

import dataclasses
import functools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Context, Option

from nlrd_jax._numerics.threads import cores
from nlrd_jax.cli import _helpers, _process, batch, blurs, options, terminal
from nlrd_jax.cli._extras import Extras, check_companion
from nlrd_jax.cli.kernel import PointList, searching, with_points
from nlrd_jax.presets import NAMES

if TYPE_CHECKING:
    from nlrd_jax._capture.record import Capture
    from nlrd_jax.cli._jobs.blurs import Sampling
    from nlrd_jax.cli._jobs.settings import Settings


def _sampling(path: Path | None, select: str | None) -> "Sampling":
    """What a kernel's file says of the pixels of the image that was chosen from it."""
    from nlrd_jax.cli._jobs.blurs import Sampling
    from nlrd_jax.io.files import read_images, sniff

    if path is None or not path.is_file() or sniff(path) not in ("tiff", "fits"):
        return Sampling()
    images = read_images(path)
    return Sampling.of(next((x for x in images if x.name == str(select).partition(":")[0]), images[0]))


def _tell(source: Path, text: str) -> None:
    terminal.say(f"{source}: {text}")


def _first_capture(settings: "Settings", sources: list[Path]) -> tuple[Path, "Capture"]:
    """The capture of the first input that is not blank."""
    from nlrd_jax.cli._jobs.captures import capture_of_file
    from nlrd_jax.errors import FileError

    for source in sources:
        try:
            with terminal.progress(source.name, "working out the capture"):
                capture = capture_of_file(source, settings, functools.partial(_tell, source))
        except ValueError as error:
            raise error if isinstance(error, FileError) else FileError(f"{source}: {error}") from error
        if (capture.levels.high > capture.levels.low).any():
            return source, capture
        _tell(source, "is blank, so it cannot give the capture")
    raise ValueError("every input is blank, so none shows the noise; save a capture from a frame of a scene")


def _with_capture(settings: "Settings", sources: list[Path], path: Path) -> dict[Path, "Settings"]:
    """Save the capture of the first input, and give the settings that restore each input by it."""
    from nlrd_jax._capture import files
    from nlrd_jax._estimate.request import Options

    source, capture = _first_capture(settings, sources)
    # A command that is repeated after an interruption finds its own capture.
    is_saved = path.exists() and not settings.overwrite and files.holds_same(path, capture)
    if not is_saved:
        files.write(capture, path, settings.overwrite)
    for line in (*str(capture).splitlines(), f"{path} holds it already" if is_saved else f"wrote {path}"):
        terminal.say(line)
    trust = Options(trust_kernel=settings.options["trust_kernel"])
    shared = dataclasses.replace(settings, kernel=capture, options=trust, tone_curve="auto")
    if capture.thumbnail is not None and len(sources) > 1:
        _tell(source, "its focus map belongs to it alone, so each other input gets its own estimate")
        return dict.fromkeys(sources, settings) | {source: shared}
    return dict.fromkeys(sources, shared)


def _restore_one(
    targets: dict[Path, Path], each: dict[Path, "Settings"], extras: Extras, source: Path
) -> None:
    from nlrd_jax.cli._jobs.files import restore_file

    target, settings, tell = targets[source], each[source], functools.partial(_tell, source)
    extras.check_for(source, targets, settings.max_pixels)
    with terminal.progress(source.name, "reading") as progress:
        clipped, defects, choices, plans = restore_file(source, target, settings, progress, tell)
    for choice in sorted(choices):
        tell(choice)
    if defects:
        tell(
            f"left out {defects:,} values that the blur does not explain, and filled them in or kept them; "
            "--keep-defects uses them"
        )
    batch.report_written(target, clipped)
    extras.write(source, targets, plans, settings)


def restore(
    context: Context,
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
        bool, Option("--refine", help="Take --kernel as a first guess, and improve it.")
    ] = False,
    save_kernel: Annotated[Path | None, Option(help="Also write the kernel, for use with --kernel.")] = None,
    capture: Annotated[
        Path | None,
        Option(help="Restore by a saved capture, and estimate nothing: one treatment for a series."),
    ] = None,
    save_capture: Annotated[
        Path | None,
        Option(help="Write all that is estimated for the first input, and restore every input by it."),
    ] = None,
    preview: Annotated[
        str | None,
        Option(
            metavar="[PNG]", help="Also write a before-and-after picture. Default name: OUTPUT.preview.png."
        ),
    ] = None,
    report: Annotated[
        Path | None, Option(help="Also write a page of HTML that shows what was done, and how well it fits.")
    ] = None,
    save_weights: Annotated[
        Path | None,
        Option(help="Also write the outlier weight of each value, from 0 to 1: .tif, .fits or .npy."),
    ] = None,
    save_residual: Annotated[
        Path | None, Option(help="Also write the input less the result blurred again, in units of the noise.")
    ] = None,
    save_error: Annotated[
        Path | None,
        Option(
            help="Also write the result's standard deviation from noise. It leaves out bias, and is slow."
        ),
    ] = None,
    scale: options.Scale = 1,
    model: Annotated[
        str, Option("--model", "-m", help=f"A model file, or one of: {', '.join(NAMES)}.")
    ] = "balanced",
    strength: Annotated[
        float, Option(help="From 0, the input, to 2. Under 1 the result is softer and keeps some noise.")
    ] = 1.0,
    noise: Annotated[
        str | None, Option(help=f"The noise: {options.NOISE_FORMS}. Default: estimated.")
    ] = None,
    mask: Annotated[
        Path | None, Option(help="An image that is 0 at the pixels to ignore and fill in.")
    ] = None,
    keep_defects: Annotated[
        bool, Option("--keep-defects", help="Do not seek outliers, such as hot pixels, captions and margins.")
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
        Literal["auto", "camera", "srgb", "linear"],
        Option(help="srgb if the values were encoded after the blur, as a camera's are. auto decides."),
    ] = "auto",
    linear: Annotated[
        bool, Option("--linear", help="Work in linear intensity: short for --tone-curve srgb.")
    ] = False,
    resolution: Annotated[
        float | None,
        Option(
            help="Restore as point sources, with points this many pixels wide at half height. For stars: 1.9."
        ),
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
      nlrd restore photo.jpg --report report.html
      nlrd restore frames/ --save-capture camera.npz
      nlrd restore field.fits --kernel stars
      nlrd restore stack.tif --kernel psf.tif -o sharp.tif
      nlrd restore scenes/ --kernel mtf:0.3 -o sharp/
    """
    from nlrd_jax.io import _archive
    from nlrd_jax.io._atomic import check_writable

    targets = batch.destinations(inputs, output)
    extras = Extras(
        save_kernel,
        PointList(save_points),
        preview,
        report,
        save_weights,
        save_residual,
        save_error,
        overwrite,
        context.obj or [],
    )
    extras.check(targets)
    if save_capture:
        check_companion(save_capture, targets, "--save-capture", serves_all=True)
        check_writable(save_capture, overwrite or _archive.holds(save_capture, "capture"))
        if all(target.exists() for target in targets.values()):
            check_writable(next(iter(targets.values())), overwrite)
    if save_error and strength != 1:
        raise ValueError("--save-error is for a result at full strength; leave out --strength")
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
            raise ValueError(f"the capture decides what {given[0]} would; leave one of them out")
    blur = blurs.parse_blur(kernel or "auto", kernel_select, kernel_background, kernel_corner, scale)
    processes = 1 if scheduler else min(workers or 2, cores())
    small, others = _helpers.sorted_out(list(targets), processes)
    with _helpers.started(processes - 1 if small else 0, apart=not others) as helpers:
        with terminal.progress("nlrd", "starting"):
            _process.start_jax(solves_only=True)
            from nlrd_jax._capture import files as capture_files
            from nlrd_jax.cli._jobs.masks import read_mask
            from nlrd_jax.cli._jobs.settings import Settings
            from nlrd_jax.model_files import name_of, resolve

        known = capture and capture_files.read(capture)
        settings = Settings(
            kernel=known
            or with_points(searching(blur.value, region, refine), points, extras.points, overwrite),
            model=resolve(model),
            model_name=name_of(model),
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
            mask=None if mask is None else read_mask(mask, max_pixels),
            samplings=tuple(_sampling(path, kernel_select) for path in blur.files),
            is_optical=all(
                text.strip().lower().startswith(("widefield:", "confocal:")) for text in kernel or "-"
            ),
            scale=known.operator.scale if known else scale,
        )
        each = (
            _with_capture(settings, list(targets), save_capture)
            if save_capture
            else dict.fromkeys(targets, settings)
        )
        work = functools.partial(_restore_one, targets, each, extras)
        failures = _helpers.share(helpers, small, functools.partial(batch.attempt, work))
    batch.finish(failures + batch.attempt_each(others, work))
