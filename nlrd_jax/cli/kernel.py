"""`nlrd kernel`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from nlrd_jax.cli import _process, blurs, options, terminal

if TYPE_CHECKING:
    import numpy as np

    from nlrd_jax.cli._jobs.blurs import Search
    from nlrd_jax.io.image import Image
    from nlrd_jax.physics._convolution import Blur


def searching(blur: "Blur | Search", region: str | None, refine: bool) -> "Blur | Search":
    """A blur with `--region` and `--refine` applied."""
    from nlrd_jax.cli._jobs.blurs import Search

    if refine:
        if getattr(blur, "ndim", 0) != 2:
            raise ValueError("--refine needs one approximate kernel of 2 axes; give it with --kernel")
        blur = Search(start=blur)  # type: ignore[arg-type]
    if region is not None and not isinstance(blur, Search):
        raise ValueError(
            "--region says where to look for the blur, which is given; leave it out, or add --refine"
        )
    return blur._replace(region=blurs.parse_region(region)) if isinstance(blur, Search) else blur


def with_points(
    blur: "Blur | Search", given: Path | None, used: "PointList", overwrite: bool
) -> "Blur | Search":
    """A blur with `--points` and `--save-points` applied."""
    from nlrd_jax.cli._jobs.blurs import Search
    from nlrd_jax.io._atomic import check_writable
    from nlrd_jax.io._point_lists import read_points

    if not (isinstance(blur, Search) and blur.points):
        if given or used.path:
            raise ValueError(
                "--points and --save-points are for measuring a PSF; add --kernel stars or beads"
            )
        return blur
    if given and blur.region:
        raise ValueError("--points says where to measure the PSF; leave out --region")
    if used.path:
        check_writable(used.path, overwrite)
    return blur._replace(places=read_points(given) if given else None, keep=used)


class PointList:
    """Keeps the points of every channel that has been measured so far, and writes them if it has a path."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.points: list[Sequence[float]] = []

    def __call__(self, points: "np.ndarray") -> None:
        import numpy as np

        from nlrd_jax.io._point_lists import write_points

        self.points += points.tolist()
        if self.path:
            write_points(self.path, np.array(self.points), overwrite=True)


def save_blur(path: Path, found: "Sequence[Blur]", like: "Image", overwrite: bool) -> None:
    """Write the kernel of each channel, or the one that they share."""
    import numpy as np

    from nlrd_jax.io.kernel_files import write_kernels
    from nlrd_jax.physics._blurs import stacked
    from nlrd_jax.physics._convolution import as_operator
    from nlrd_jax.physics._defocus import typical_disk

    arrays: list[np.ndarray] = []
    for blur in {id(blur): blur for blur in found}.values():
        operator = as_operator(blur, 2)
        if operator.has_focus:
            terminal.say("the blur is a map, so its typical kernel is saved; --save-capture keeps it all")
            operator = as_operator(typical_disk(operator.arguments["radii"]), 2)
        kernels = np.asarray(next(iter(operator.arguments.values())))
        arrays += [kernels] if operator.mixes_channels else list(kernels)
    write_kernels(path, np.asarray(stacked(arrays)), like, overwrite)
    terminal.say(f"wrote {path}")


def kernel(
    image: Annotated[Path, Argument(help="The blurred image.", show_default=False)],
    output: Annotated[
        Path, Option("--output", "-o", help="The kernel's file: .npy, .tif, .fits, .png or .csv.")
    ],
    kernel: Annotated[
        str,
        Option(
            "--kernel",
            "-k",
            help="Where to find it: auto[:SIZE] in the picture, stars[:SIZE[,ROWSxCOLUMNS]] in its points, "
            "beads[:SIZE] in those of a stack or a frame; or an approximate kernel to refine.",
        ),
    ] = "auto",
    region: options.Region = None,
    points: options.Points = None,
    save_points: options.SavePoints = None,
    channel_axis: options.ChannelAxis = None,
    linear: options.Linear = False,
    max_pixels: options.MaxPixels = 2**31,
    overwrite: options.Overwrite = False,
) -> None:
    """Find an image's blur, and save it.

    \b
    Examples:
      nlrd kernel photo.jpg -o shake.npy
      nlrd kernel field.fits -o psf.fits --kernel stars:21
      nlrd kernel beads.tif -o psf.tif --kernel beads
    """
    from nlrd_jax.io.kernel_files import check_kernel_name

    check_kernel_name(output, overwrite)
    _process.start_jax(solves_only=True)
    from nlrd_jax.cli._jobs.blurs import Search, axes_of, blurs_of, for_image
    from nlrd_jax.io.files import open_images
    from nlrd_jax.io.image import ReadOptions
    from nlrd_jax.io.values import slabs

    given = blurs.parse_blur(kernel).value
    search = searching(given, region, refine=not isinstance(given, Search))
    picture = open_images(image, ReadOptions(max_pixels, lazy=True))[0].with_channel_axis(channel_axis)
    search = for_image(with_points(search, points, PointList(save_points), overwrite), picture)
    search = search._replace(is_shared=True) if isinstance(search, Search) else search
    parts = list(slabs(picture, axes_of(search), linear=linear))
    found = blurs_of(search, parts, lambda text: terminal.say(f"{image}: {text}"))
    save_blur(output, [own.blur for own in found], picture, overwrite)
