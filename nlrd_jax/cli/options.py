"""What several commands share: options, the noise and the compilation cache."""

import contextlib
import os
import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

FORMS = (
    "motion:LENGTH,ANGLE, disk:RADIUS, average:SIZE, gaussian:SIGMA[,SIZE], airy:RADIUS, moffat:FWHM[,BETA], "
    "mtf:SHARE, widefield:NA,WAVELENGTH,INDEX,DZxDX, confocal: the same[,LASER,PINHOLE], none, or a file"
)

Inputs = Annotated[list[Path], Argument(help="Image files, or folders of them.", show_default=False)]
Output = Annotated[Path, Option("--output", "-o", help="A file, or a folder for several inputs.")]
Kernel = Annotated[
    list[str], Option("--kernel", "-k", help=f"The blur: {FORMS}. Repeat it to give each channel its own.")
]
Region = Annotated[
    str | None, Option(help="Where to look for the blur, as LEFT,TOP,WIDTH,HEIGHT. Default: chosen.")
]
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
Linear = Annotated[bool, Option("--linear", help="Work on sRGB pictures in linear light.")]
Floats = Annotated[
    bool, Option("--float", help="Write floats, in the same units, instead of the input's type.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace existing output.")]
MaxPixels = Annotated[int, Option(min=1, help="Refuse a file that claims more pixel values than this.")]
Seed = Annotated[int, Option(min=0, help="The same seed gives the same result.")]
Observed = Annotated[
    Path | None, Option(help="Degraded twins of the clean images: a file, or a folder with the same names.")
]
NOISE_FORMS = "a standard deviation in the file's units, or a camera's read=R,gain=G,offset=O"
PairNoise = Annotated[
    str | None,
    Option(
        help=f"The noise: {NOISE_FORMS}. Default: 3/255 of full scale if it is added here, else estimated."
    ),
]


def parse_noise(text: str | None) -> Any:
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
            return Noise(**fields)
    except (TypeError, ValueError):
        pass
    raise BadParameter(
        f"cannot use {text!r}; give {NOISE_FORMS}, with no negative level", param_hint="--noise"
    )


def heal_cache(warning: object) -> bool:
    """If JAX is warning of a damaged compiled program, remove it, since JAX would never replace it."""
    damaged = re.match(r"Error reading persistent compilation cache entry for '([\w.-]+)'", str(warning))
    if damaged:
        import jax

        with contextlib.suppress(OSError):
            for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{damaged[1]}-*-cache"):
                entry.unlink()
    return damaged is not None


def start_jax() -> None:
    """Keep compiled programs in a per-user folder, unless JAX has been told where."""
    import jax
    import platformdirs

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = platformdirs.user_cache_path("nlrd-jax")
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = folder.stat()
        except OSError:
            return  # the cache is only a saving
        # It holds machine code, so it is used only if nobody else can write there.
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
