"""What several commands share: options, and the noise."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, BadParameter, Option

if TYPE_CHECKING:
    from nlrd_jax.physics._noise import Noise

FORMS = (
    "motion:LENGTH,ANGLE, disk:RADIUS, average:SIZE, gaussian:SIGMA[,SIZE], airy:RADIUS, moffat:FWHM[,BETA], "
    "mtf:SHARE, widefield:NA,WAVELENGTH,INDEX,DZxDX[,SIZE], "
    "confocal:NA,WAVELENGTH,INDEX,DZxDX[,LASER,PINHOLE], none, or a file"
)

Inputs = Annotated[list[Path], Argument(help="Image files, or folders of them.", show_default=False)]
Output = Annotated[Path, Option("--output", "-o", help="A file, or a folder for several inputs.")]
Kernel = Annotated[
    list[str], Option("--kernel", "-k", help=f"The blur: {FORMS}. Repeat it to give each channel its own.")
]
Region = Annotated[
    str | None, Option(help="Where to look for the blur, as LEFT,TOP,WIDTH,HEIGHT. Default: chosen.")
]
Points = Annotated[
    Path | None, Option(help="The stars or beads to measure: a table of x, y and, for a stack, z, from 0.")
]
SavePoints = Annotated[Path | None, Option(help="Also write such a table of those that were used.")]
Scale = Annotated[
    int,
    Option(
        min=1,
        max=16,
        help="The sharp image has this many times the rows and columns, and the kernel's pixels.",
    ),
]
KernelSelect = Annotated[str | None, Option(help="Which kernel, if its file holds several.")]
KernelBackground = Annotated[
    str | None, Option(help="Subtract a constant from the kernel: a number, or 'auto'.")
]
KernelCorner = Annotated[
    bool | None,
    Option("--kernel-corner/--no-kernel-corner", help="The kernel is centred on its first element."),
]
Boundary = Annotated[str, Option(help="'open', or 'periodic' for images that wrap around.")]
ChannelAxis = Annotated[int | None, Option(help="The axis of colour or bands, if the file does not say.")]
Linear = Annotated[bool, Option("--linear", help="Work on sRGB pictures in linear intensity.")]
Floats = Annotated[
    bool, Option("--float", help="Write floats, in the same units, instead of the input's type.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace existing output.")]
MaxPixels = Annotated[int, Option(min=1, help="Refuse a file that claims more pixel values than this.")]
Seed = Annotated[int, Option(min=0, help="The same seed gives the same result.")]
Observed = Annotated[
    list[Path] | None,
    Option(
        help="Observations of the clean images: a file, or a folder with the same names. "
        "Repeat it to give each input its own."
    ),
]
PairKernel = Annotated[
    list[str] | None,
    Option(
        "--kernel",
        "-k",
        help=f"The blur: {FORMS}. 'auto' measures it from each pair. Repeat it to give each channel its own.",
    ),
]
PairCapture = Annotated[Path | None, Option(help="A saved capture, in place of --kernel.")]
NOISE_FORMS = "a standard deviation in the file's units, or a camera's read=R,gain=G,offset=O"
PairNoise = Annotated[
    str | None,
    Option(
        help=f"The noise: {NOISE_FORMS}. Default: 3/255 of full scale if it is added here, else estimated."
    ),
]


def parse_noise(text: str | None) -> "float | Noise | None":
    """The level or the `Noise` that `--noise` describes, or None."""
    from nlrd_jax.physics._noise import Noise, as_noise

    if text is None:
        return None
    try:
        if "=" not in text:
            return as_noise(float(text)).read
        pairs = [part.split("=") for part in text.lower().split(",")]
        fields = {name.strip(): float(value) for name, value in pairs}
        if len(fields) == len(pairs):
            return Noise(**fields, spectrum=None)
    except (TypeError, ValueError):
        pass
    raise BadParameter(
        f"cannot use {text!r}; give {NOISE_FORMS}, with no negative level", param_hint="--noise"
    )
