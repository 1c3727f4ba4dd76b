"""`nlrd combine`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from nlrd_jax.cli import _process, batch, blurs, options, terminal
from nlrd_jax.presets import NAMES


def _default_output(inputs: list[Path], first: Path) -> Path:
    """`burst.combined.jpg` beside the folder `burst`, or beside the first file."""
    from nlrd_jax.io.files import SUFFIXES, ending, is_folder, written_name

    name = written_name(first.name) if ending(first) in SUFFIXES else f"{first.stem}.tif"
    base = inputs[0].resolve() if is_folder(inputs[0]) else first.with_name(name.removesuffix(ending(name)))
    return base.with_name(f"{base.name}.combined{ending(name)}")


def _kernel(texts: list[str], count: int) -> object:
    """One blur for all the frames, or a kernel for each, or the word for a search."""
    from nlrd_jax.io.files import is_folder

    if len(texts) == 1 and texts[0] in ("auto", "stars", "beads") and not Path(texts[0]).exists():
        return texts[0].replace("beads", "stars")
    if len(texts) == 1 and is_folder(Path(texts[0])):
        from nlrd_jax.io._frames import in_natural_order

        texts = [str(x) for x in in_natural_order(Path(texts[0]).iterdir()) if not x.name.startswith(".")]
    if len(texts) not in (1, count):
        raise ValueError(
            f"there are {len(texts)} kernels for {count} frames; give one, or one for each frame"
        )
    each = [blurs.parse_blur(text).value for text in texts]
    if any(isinstance(x, tuple) for x in each):
        raise ValueError("give --kernel auto or --kernel stars once, and with no size")
    return each[0] if len(each) == 1 else each


def combine(
    inputs: Annotated[
        list[Path], Argument(help="Image files, a folder, a file of frames or a video.", show_default=False)
    ],
    output: Annotated[
        Path | None, Option("--output", "-o", help="The result. Default: NAME.combined.EXT.")
    ] = None,
    kernel: Annotated[
        list[str] | None,
        Option(
            "--kernel",
            "-k",
            help="The blur. Default: auto, which finds it, or none with --window. stars measures each "
            f"frame's. Or give it: {options.FORMS}. Repeat it, or name a folder, for one for each frame.",
        ),
    ] = None,
    reference: Annotated[
        int | None, Option(min=1, help="The frame, from 1, whose grid, brightness and metadata are kept.")
    ] = None,
    window: Annotated[
        int | None, Option(min=2, help="Restore every frame of a time series, each from this many frames.")
    ] = None,
    report: Annotated[
        Path | None, Option(help="Also list each frame's shift, weight and kernel: .html or .csv.")
    ] = None,
    model: Annotated[
        str, Option("--model", "-m", help=f"A model file, or one of: {', '.join(NAMES)}.")
    ] = "balanced",
    strength: Annotated[
        float, Option(help="From 0, the plain sum, to 2. Under 1 it keeps some noise.")
    ] = 1.0,
    noise: Annotated[
        str | None, Option(help=f"One frame's noise: {options.NOISE_FORMS}. Default: measured.")
    ] = None,
    mask: Annotated[Path | None, Option(help="An image that is 0 at the detector's bad pixels.")] = None,
    tone_curve: Annotated[
        Literal["auto", "camera", "srgb", "linear"],
        Option(help="srgb if the values were encoded after the blur, as a camera's are. auto decides."),
    ] = "auto",
    channel_axis: options.ChannelAxis = None,
    floats: options.Floats = False,
    max_pixels: options.MaxPixels = 2**31,
    overwrite: options.Overwrite = False,
) -> None:
    """Make one sharp image from several exposures.

    They are registered and weighed, and what only a few of them show is left out.

    \b
    Examples:
      nlrd combine burst/ -o sharp.jpg --report report.html
      nlrd combine lights/ --kernel stars --float -o field.fits
      nlrd combine moon.avi -o moon.tif
      nlrd combine recording.tif --window 5 -o steady.tif
    """
    from nlrd_jax.io._atomic import check_writable

    if report and report.suffix.lower() not in (".html", ".htm", ".csv"):
        raise ValueError(f"{report}: is no name for the report; end it in .html or .csv")
    for path in filter(None, (output, report)):
        check_writable(path, overwrite)
    _process.start_jax(solves_only=True)
    from nlrd_jax.cli._jobs.combining import Settings, combine_files
    from nlrd_jax.cli._jobs.masks import read_mask
    from nlrd_jax.io._frames import open_frames

    frames = open_frames(inputs, channel_axis, max_pixels)
    output, count = output or _default_output(inputs, frames.paths[0]), len(frames.names)
    if output.resolve() in {path.resolve() for path in frames.paths}:
        raise ValueError(f"{output}: is one of the frames; give -o another name")
    if reference and reference > count:
        raise ValueError(f"--reference is {reference}; name one of the {count} frames")
    settings = Settings(
        kernel=_kernel(kernel or ["none" if window else "auto"], count),
        reference=reference and reference - 1,
        window=window,
        options={
            "model": model,
            "strength": strength,
            "noise": options.parse_noise(noise),
            "tone_curve": tone_curve,
        },
        mask=None if mask is None else read_mask(mask, max_pixels),
        floats=floats,
        overwrite=overwrite,
    )
    with terminal.progress(output.name, "reading") as progress:
        outcome = combine_files(frames, output, settings, progress)
    for line in outcome.lines:
        terminal.say(line)
    batch.report_written(output, outcome.clipped)
    if report:
        from nlrd_jax.cli._report.frames import write_frames_report

        write_frames_report(report, outcome, overwrite)
        terminal.say(f"wrote {report}")
