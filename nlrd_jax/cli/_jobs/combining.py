"""From the files of some exposures to one image, or to a series of them."""

import dataclasses
import functools
import tempfile
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from nlrd_jax._capture import description
from nlrd_jax._estimate.frames.merging import Record
from nlrd_jax._numerics.shapes import Bands, Psf
from nlrd_jax.cli._jobs.blurs import axes_of
from nlrd_jax.io._atomic import check_writable
from nlrd_jax.io._frames import FrameFiles
from nlrd_jax.io._provenance import stated_tone_curve
from nlrd_jax.io.files import check_holds, in_memory, write_image
from nlrd_jax.io.image import Image
from nlrd_jax.io.values import Slab, with_pixels
from nlrd_jax.restoration._exposures import Combined, Exposures, Options, Progress, combined, in_windows


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of `nlrd combine`. The `reference` counts from 0."""

    kernel: Any
    reference: int | None
    window: int | None
    options: Options
    mask: np.ndarray | None
    floats: bool
    overwrite: bool


class Row(NamedTuple):
    """What became of one plane or channel of a frame."""

    name: str
    record: Record
    kernel: Psf | None


class Outcome(NamedTuple):
    """What to tell the user, the share of clipped values, and one frame before and after."""

    lines: list[str]
    clipped: float
    rows: list[Row]
    before: Bands
    after: Combined


def _axes(kernel: Any, frame: Image) -> int | None:
    """A frame with a depth is a volume, unless its kernel is a plane's."""
    given = next((x for x in kernel if x is not None), None) if isinstance(kernel, list) else kernel
    if given is None or (isinstance(given, str) and given == "stars"):
        return 3 if "Z" in frame.axes else None
    return 2 if isinstance(given, str) else axes_of(given)


def _series(frames: FrameFiles, dtype: np.dtype, scratch: IO[bytes]) -> tuple[Image, np.ndarray]:
    """The image of a whole series, whose pixels are on disk, and a view of them by frame."""
    first = frames.image(0)
    details = {"geo": first.details["geo"]} if "geo" in first.details else {}
    whole, axis = frames.whole or (first.replace(axes=f"T{first.axes}", details=details, missing=None), 0)
    shape = np.insert(first.pixels.shape, axis, len(frames.names))
    pixels = np.memmap(scratch, dtype, "w+", shape=tuple(shape))
    return whole.replace(pixels=pixels), np.moveaxis(pixels, axis, 0)


def _store(pixels: np.ndarray, slab: Slab, values: Bands) -> int:
    whole = [slice(None)] * len(slab.shape)
    pixels[slab.place(whole)], clipped = slab.encode(values, whole)
    return clipped


def _rows(names: list[str], result: Combined, title: str) -> list[Row]:
    operator = result.capture.operator
    shared = np.asarray(operator.blurs[0]) if operator.is_convolution else None
    return [
        Row(name + f", {title}" * bool(title), record, shared if record.kernel is None else record.kernel)
        for name, record in zip(names, result.records, strict=True)
    ]


def _summary(result: Combined, names: list[str], window: int | None) -> str:
    used = [x for x in result.records if not x.dropped]
    blur = description.blur(result.capture.operator, result.capture.contradicted)
    if window:
        return f"restored {len(names)} frames, each from up to {window}. Blur: {blur}"
    worth, rejected = 1 / sum(x.weight**2 for x in used), np.mean([x.rejected for x in used])
    return (
        f"combined {len(used)} of {len(names)} frames on the grid of {names[result.reference]}. They count "
        f"as {worth:.1f} equal ones, and {rejected:.2%} of their values were left out. Blur: {blur}"
    )


def combine_files(frames: FrameFiles, target: Path, settings: Settings, progress: Progress) -> Outcome:
    """Each channel or plane of the frames is combined on its own, on the grid of one frame."""
    check_writable(target, settings.overwrite)
    first, options = frames.image(settings.reference or 0), dict(settings.options)
    ndim = _axes(settings.kernel, first)
    slabs = functools.partial(frames.slabs, ndim=ndim, floats=settings.floats, mask=settings.mask)
    parts, reference, lines, rows, clipped = slabs(0), settings.reference, [], [], 0
    if options["tone_curve"] == "auto":
        options["tone_curve"] = stated_tone_curve(first)

    def read(position: int, index: int) -> Bands:
        if len(own := slabs(index)) != len(parts):
            raise ValueError(f"{frames.names[index]} has other channels than the first frame; leave it out")
        return own[position].read()

    with tempfile.TemporaryFile() as scratch:
        image, by_frame = _series(frames, parts[0].dtype, scratch) if settings.window else (first, None)
        check_holds(
            target, [with_pixels(image, image.pixels, settings.floats)], [parts[0].dtype], settings.overwrite
        )
        for position, part in enumerate(parts):
            exposures = Exposures(functools.partial(read, position), frames.names, progress)
            if by_frame is not None:
                for result in in_windows(
                    exposures, settings.kernel, settings.window or 0, reference, options
                ):
                    index = result.reference
                    clipped += _store(by_frame[index], slabs(index)[position], result.image)
                    rows += _rows([frames.names[index]], result, part.title)
            else:
                result = combined(exposures, settings.kernel, reference, options)
                if not position:
                    reference, image = result.reference, in_memory(frames.image(result.reference))
                    image = image.replace(pixels=image.pixels.astype(part.dtype))
                clipped += _store(image.pixels, slabs(result.reference)[position], result.image)
                rows += _rows(frames.names, result, part.title)
            lines.append(
                f"{part.title}: " * bool(part.title) + _summary(result, frames.names, settings.window)
            )
        progress(0, None, "writing")
        write_image(target, with_pixels(image, image.pixels, settings.floats), overwrite=settings.overwrite)
    return Outcome(lines, clipped / image.pixels.size, rows, read(position, result.reference), result)
