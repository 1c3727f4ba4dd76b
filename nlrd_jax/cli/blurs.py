"""What `--kernel` and its companions describe."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from nlrd_jax.cli.options import FORMS

if TYPE_CHECKING:
    from nlrd_jax._capture.record import Capture
    from nlrd_jax.cli._jobs.blurs import Search
    from nlrd_jax.physics._convolution import Blur


class Parsed(NamedTuple):
    """A kernel, several, an operator, a search or None, and the files that the kernels came from."""

    value: "Blur | Search"
    files: tuple[Path | None, ...] = ()


def _number(text: str) -> "int | float | str | tuple[object, ...]":
    """A whole number, a float, several of them joined by x, or else the text."""
    if "x" in text:
        parts = tuple(map(_number, text.split("x")))
        return text if any(isinstance(part, str) for part in parts) else parts
    try:
        return int(text) if re.fullmatch(r"\s*[+-]?\d+\s*", text) else float(text)
    except ValueError:
        return text


def _search(points: bool, volume: bool = False) -> "Callable[..., Search]":
    def make(size: int | None = None, grid: tuple[int, int] | None = None) -> "Search":
        from nlrd_jax.cli._jobs.blurs import Search

        return Search(points, size, grid, volume=volume)

    return make


def _sensor(mtf: float | tuple[float, float], scale: int) -> "Blur":
    """An MTF is stated at the Nyquist frequency of the sensor's pixels, whatever those of the result."""
    import numpy as np

    from nlrd_jax import kernels

    kernel = kernels.from_mtf(mtf)
    return (
        kernel
        if scale == 1
        else kernels.from_mtf((np.array(mtf) ** scale**2).tolist(), 2 * max(12, 4 * scale) + 1)
    )


def _confocal(*values: Any) -> "Blur":
    from nlrd_jax import kernels

    return kernels.confocal(*values[:4], **dict(zip(("excitation", "pinhole"), values[4:], strict=False)))


def _one(
    text: str, select: str | None, background: str | None, corner: bool | None, scale: int
) -> list[tuple["Blur | Search", Path | None]]:
    from nlrd_jax import kernels

    name, _, arguments = text.strip().lower().partition(":")
    # Each with the counts of values that it takes, and which of them may be several.
    families: dict[str, tuple[Callable[..., Blur | Search], tuple[int, ...], int | None]] = {
        "motion": (kernels.motion, (2,), None),
        "disk": (kernels.disk, (1,), None),
        "average": (kernels.average, (1,), None),
        "gaussian": (kernels.gaussian, (1, 2), 0),
        "airy": (kernels.airy, (1, 2), None),
        "moffat": (kernels.moffat, (1, 2, 3), None),
        "mtf": (lambda mtf: _sensor(mtf, scale), (1,), 0),
        "widefield": (kernels.widefield, (4, 5), 3),
        "confocal": (_confocal, (4, 5, 6), 3),
        "auto": (_search(False), (0, 1), None),
        "stars": (_search(True), (0, 1, 2), 1),
        "beads": (_search(True, volume=True), (0, 1), None),
        "none": (lambda: None, (0,), None),
    }
    is_older = name in ("motion", "disk", "average", "gaussian", "none")
    # A file keeps its name from the newer forms.
    if name not in families or (not is_older and Path(text).is_file()):
        if not Path(text).exists():
            raise ValueError(f"the kernel {text} is neither a file nor a known form; use {FORMS}")
        from nlrd_jax.io.kernel_files import read_kernels

        level = background if background is None else _number(background)
        level = background if isinstance(level, tuple) else level
        return [(x, Path(text)) for x in read_kernels(text, select=select, background=level, corner=corner)]
    if (select, background, corner) != (None, None, None):
        raise ValueError(f"the --kernel-... options are for files, not for {text}; leave them out")
    make, counts, several = families[name]
    values = [_number(part) for part in arguments.split(",") if arguments]
    if len(values) not in counts or any(
        isinstance(value, str)
        or (isinstance(value, tuple) and place not in (several, 4 if name == "widefield" else None))
        for place, value in enumerate(values)
    ):
        raise ValueError(f"cannot read the kernel {text}; use {FORMS}")
    return [(make(*values), None)]


def parse_blur(
    texts: str | list[str],
    select: str | None = None,
    background: str | None = None,
    corner: bool | None = None,
    scale: int = 1,
) -> Parsed:
    """The blur of `--kernel`, with one kernel for each channel if it is repeated."""
    texts = [texts] if isinstance(texts, str) else texts[:1] if len(set(texts)) == 1 else texts
    values, files = zip(
        *(part for text in texts for part in _one(text, select, background, corner, scale)), strict=True
    )
    if len(values) == 1 and getattr(values[0], "ndim", 0) != 4:
        return Parsed(values[0], files)
    from nlrd_jax import physics

    if len(values) == 1:
        return Parsed(physics.Varying(values[0]))
    if any(isinstance(value, tuple) for value in values):
        raise ValueError("a kernel that is to be found serves every channel; give --kernel once")
    return Parsed(physics.PerChannel(values), files)


def parse_kernel(
    texts: str | list[str],
    select: str | None = None,
    background: str | None = None,
    corner: bool | None = None,
    *,
    scale: int = 1,
) -> "Blur":
    """`parse_blur`, for a command that must be told the blur."""
    blur = parse_blur(texts, select, background, corner, scale).value
    if isinstance(blur, tuple):
        raise ValueError("this command needs the kernel itself; find it with nlrd kernel, and give that file")
    if scale == 1:
        return blur
    from nlrd_jax.cli._jobs.blurs import downsampling

    return downsampling(blur, scale, found=False)


def parse_for_pairs(
    texts: list[str] | None,
    capture: Path | None,
    *of_file: Any,
    scale: int = 1,
    has_observations: bool,
) -> "Blur | Capture | str":
    """The blur of `train` and `evaluate`: what `parse_kernel` gives, a capture, or "auto"."""
    if (texts is None) == (capture is None) or (capture and scale > 1):
        raise ValueError(
            "give the blur once: with --kernel ('none' if there is none), or with --capture alone"
        )
    if capture is not None:
        from nlrd_jax._capture import files

        return files.read(capture)
    assert texts is not None
    if [text.strip().lower() for text in texts] != ["auto"] or Path(texts[0]).is_file():
        return parse_kernel(texts, *of_file, scale=scale)
    if not has_observations or scale > 1:
        raise ValueError(
            "--kernel auto measures the blur from pairs of one size; give --observed, or the kernel"
        )
    return "auto"


def axes_of(blur: "Blur | Capture | str") -> int | None:
    """How many spatial axes a kernel or an operator acts on."""
    from nlrd_jax.cli._jobs import blurs

    return None if isinstance(blur, str) else blurs.axes_of(blur)  # type: ignore[arg-type]


def parse_region(text: str | None) -> tuple[slice, slice] | None:
    if text is None:
        return None
    if not re.fullmatch(r" *\d+ *(, *\d+ *){3}", text):
        raise ValueError(f"cannot read the region {text}; give LEFT,TOP,WIDTH,HEIGHT in pixels")
    left, top, width, height = map(int, text.split(","))
    return slice(top, top + height), slice(left, left + width)
