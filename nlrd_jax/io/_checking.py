"""Comparing what a new file holds with what it was meant to hold."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from nlrd_jax.io.image import Image, Index, Windowed

_STRIP_VALUES = 2**24


def strips(shape: Sequence[int], multiples: Sequence[int] | None = None) -> Iterator[Index]:
    """Cover an array with pieces of bounded size, cut only at `multiples`."""
    sides, multiples = list(shape), multiples or [1] * len(shape)
    for axis in sorted(range(len(shape)), key=lambda axis: shape[axis] <= 4):
        fitting = _STRIP_VALUES * sides[axis] // math.prod(sides)
        sides[axis] = min(max(fitting // multiples[axis], 1) * multiples[axis], sides[axis])
    for place in np.ndindex(*(math.ceil(n / side) for n, side in zip(shape, sides, strict=True))):
        yield tuple(
            slice(i * side, min((i + 1) * side, n)) for i, side, n in zip(place, sides, shape, strict=True)
        )


def _checksum(pixels: np.ndarray | Windowed) -> int:
    """Of the bits of each value. It ignores their order, which formats differ in."""
    total = 0
    for index in strips(pixels.shape):
        part = np.asarray(pixels[index])
        part = np.ascontiguousarray(np.nan_to_num(part, nan=1), part.dtype.newbyteorder("="))
        total += int(part.view(f"u{min(part.itemsize, 8)}").sum(dtype=np.uint64))
    return total % 2**64


def verify(meant: Sequence[Image], found: Sequence[Image], exact: bool) -> None:
    """Read every pixel of `found`. Some libraries do not report a write that fails as they close the file."""
    sizes = [sum(math.prod(image.pixels.shape) for image in images) for images in (meant, found)]
    written = sum(_checksum(image.pixels) for image in found)
    if sizes[0] != sizes[1] or (
        exact and (written - sum(_checksum(image.pixels) for image in meant)) % 2**64
    ):
        raise ValueError("it does not read back as it was written")
    masks = [(a.valid, b.valid) for a, b in zip(meant, found, strict=False)]
    for mask, copy in (pair for pair in masks if all(x is not None for x in pair)):
        if any(np.any((mask[index] == 0) != (copy[index] == 0)) for index in strips(mask.shape)):
            raise ValueError("its mask does not read back as it was written")


def _metadata(image: Image) -> set[str]:
    """The names of all that an image holds besides its pixels."""
    named = [axis for axis in image.axes if axis in "ZTC"]
    present = {
        "colour profile": image.icc,
        "resolution": image.dpi,
        "no-data value": image.nodata is not None and not np.isnan(image.nodata),
        "mask": image.valid is not None,
        "alpha": image.alpha is not None,
        "meaning of the colours": image.colour != "gray",
        "bit depth": image.white not in (None, 255, 65535),
        "names of the axes": named,
        "EXIF": image.details.get("exif"),
        "side files": image.details.get("sides"),
    }
    return {name for name, value in present.items() if value} | set(image.details.get("holds", ()))


def lost(meant: Sequence[Image], found: Sequence[Image]) -> list[str]:
    """The metadata that did not reach the new file."""
    before, after = (set().union(*map(_metadata, images)) for images in (meant, found))
    if "fits" in found[0].details and found[0].pixels.dtype.kind == "f":
        after.add("no-data value")  # it is NaN there
    return sorted(before - after, key=str.lower)
