"""An image with all that its file said about it."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeAlias

import numpy as np

Index = tuple[int | slice, ...]

MAX_PIXELS = 2**31

_AXIS_NAMES = {
    "Y": "y row rows height lat latitude northing line",
    "X": "x col cols column columns width lon longitude easting",
    "Z": "z depth plane slice",
    "T": "t time frame",
    "C": "c channel channels",
    "S": "s band bands rgb color colour wavelength",
}


# What a format says of an image, in its own library's terms.
Metadata: TypeAlias = dict[str, Any]


class Refusal(ValueError):
    """A format's reason for not reading or writing. `files` adds the file's name."""


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """`lazy` lets a reader leave pixels on disk, behind `Windowed`."""

    max_pixels: int = MAX_PIXELS
    lazy: bool = False

    def check_size(self, *shapes: Sequence[int]) -> None:
        """Refuse a header's claim before any memory is taken for it."""
        claimed = sum(math.prod(map(int, shape)) for shape in shapes)
        if claimed > self.max_pixels:
            raise Refusal(
                f"claims {claimed:,} pixel values, over the limit of {self.max_pixels:,}; "
                "if that is right, raise the limit with --max-pixels (max_pixels= in Python)"
            )


@dataclasses.dataclass(frozen=True)
class Windowed:
    """Pixels that are read from disk as they are indexed. It holds no open file, so workers can share it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]

    def __getitem__(self, index: Index) -> np.ndarray:
        return self.read(index).astype(self.dtype, copy=False)


@dataclasses.dataclass(frozen=True)
class Image:
    """Pixels in the file's own type and units, the right way up.

    Attributes:
        pixels: The array, alpha included.
        axes: A letter for each axis: Y and X; S for colour or bands; any other (Z, T, C) for a stack.
        alpha: Where the alpha channel lies along S, if there is one.
        premultiplied: Whether colours are already multiplied by alpha.
        colour: "gray" (or plain bands), "rgb", "cmyk", "lab" or "ycbcr".
        nodata: The value that marks a missing pixel.
        valid: A separate Y × X mask that is 0 where pixels are missing.
        white: The greatest legal value, if that is less than the type's.
        icc: The colour profile.
        dpi: Pixels for each inch, across and down.
        details: What only one format understands, under that format's name. `holds` names each
            kind of metadata there, so that its loss can be reported.
        name: Which part of its file this is.
        missing: True where the format's own rules say that there is no data, in the shape of `pixels`.
    """

    pixels: Any
    axes: str
    _: dataclasses.KW_ONLY
    alpha: int | None = None
    premultiplied: bool = False
    colour: str = "gray"
    nodata: float | None = None
    valid: Any = None
    white: int | None = None
    icc: bytes | None = None
    dpi: tuple[float, float] | None = None
    details: Metadata = dataclasses.field(default_factory=dict)
    name: str = "1"
    missing: Any = None

    @classmethod
    def plain(cls, pixels: np.ndarray, **fields: Any) -> Self:
        """A picture that is `(Y, X)`, or `(Y, X, S)` with gray and alpha, RGB, or RGBA."""
        channels = 1 if pixels.ndim == 2 else pixels.shape[2]
        usual: Metadata = {
            "colour": "rgb" if channels > 2 else "gray",
            "alpha": {2: 1, 4: 3}.get(channels),
        }
        return cls(pixels, "YXS"[: pixels.ndim], **(usual | fields))

    @property
    def channel_axis(self) -> int | None:
        return self.axes.index("S") if "S" in self.axes else None

    @property
    def channels(self) -> int:
        return 1 if self.channel_axis is None else self.pixels.shape[self.channel_axis]

    @property
    def full_scale(self) -> float:
        """The value of white: 1 for floats."""
        return self.white or (np.iinfo(self.pixels.dtype).max if self.pixels.dtype.kind in "iu" else 1.0)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def with_channel_axis(self, axis: int | None) -> Self:
        """Name the axis of colour or bands, for a file that does not."""
        ndim = len(self.axes)
        if axis is None or self.channel_axis == axis % ndim:
            return self
        letters, guessed = list(self.axes), set(self.axes) <= set("Q?YX")
        possible = self.channel_axis is None and ndim > 2 and -ndim <= axis < ndim
        if not possible or (letters[axis] in "YX" and not guessed):
            raise ValueError(
                f"axis {axis} cannot hold the channels of an image with axes {self.axes}; leave it out"
            )
        if letters[axis] in "YX":
            letters = list("YX".rjust(ndim - 1, "Q"))
            letters.insert(axis % ndim, "S")
        letters[axis] = "S"
        return self.replace(
            axes="".join(letters).replace("?", "Q"),
            colour="rgb" if self.pixels.shape[axis] == 3 else "gray",
            details=self.details | {"stored_as": (self.axes, self.colour)},
        )

    def picture(self, kind: str, dtypes: Sequence[type], colours: Sequence[str], alpha: bool) -> np.ndarray:
        """The pixels as `(Y, X)` or `(Y, X, S)` for a simple format, or the reason it cannot hold them."""
        expected = {"gray": 1, "rgb": 3}.get(self.colour, 4) + (self.alpha is not None)
        obstacles = {
            "a stack": any(
                n > 1 for n, axis in zip(self.pixels.shape, self.axes, strict=True) if axis not in "YXS"
            ),
            "a signal": "Y" not in self.axes,
            f"{self.pixels.dtype} values": self.pixels.dtype not in dtypes,
            f"{self.colour} colour": self.colour not in colours,
            f"{self.channels} bands": self.channels != expected,
            "alpha": self.alpha is not None and not alpha,
            "premultiplied alpha": self.premultiplied,
        }
        for what, present in obstacles.items():
            if present:
                raise Refusal(f"{kind} cannot hold {what}; write a .tif instead")
        pixels = np.asarray(self.pixels[(slice(None),) * len(self.axes)])
        order = [self.axes.index(axis) for axis in "YXS" if axis in self.axes]
        pixels = np.moveaxis(pixels, order, range(len(order)))
        pixels = pixels.reshape(pixels.shape[: len(order)])
        return np.ascontiguousarray(pixels[..., 0] if pixels.shape[2:] == (1,) else pixels)


def upright(pixels: np.ndarray, axes: str, orientation: int) -> np.ndarray:
    """Apply an EXIF or TIFF orientation."""
    y, x = axes.index("Y"), axes.index("X")
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(y, x)
    return np.flip(pixels, {2: (x,), 3: (y, x), 4: (y,), 6: (x,), 7: (y, x), 8: (y,)}.get(orientation, ()))


def unnamed_axes(shape: Sequence[int]) -> str:
    """Axes for a bare array. A short last axis may be colour or width, so "?" asks the user."""
    if len(shape) > 2 and shape[-1] == 1:
        return "YXS".rjust(len(shape), "Q")
    if len(shape) > 2 and shape[-1] <= 4:
        return "?" * (len(shape) - 2) + "YX"
    return ("Q" * len(shape) + "YX")[-len(shape) :] if len(shape) else ""


def named_axes(names: Sequence[str | None] | None, shape: Sequence[int]) -> str:
    """Axes for an array with dimension names. The last two unknown ones are its rows and columns."""
    known = {name: letter for letter, words in _AXIS_NAMES.items() for name in words.split()}
    letters = [known.get(str(name).lower(), "Q") for name in names or ()]
    letters = [letter if letter not in letters[:i] else "Q" for i, letter in enumerate(letters)]
    if len(letters) != len(shape) or set(letters) <= {"Q"}:
        return unnamed_axes(shape)
    for letter in "XY"[: len(shape)]:
        if letter not in letters:
            free = [i for i, other in enumerate(letters) if other == "Q"]
            free = free or [i for i, other in enumerate(letters) if other not in "YX"]
            letters[free[-1]] = letter
    return "".join(letters)


def as_stored(image: Image) -> Image:
    """Undo `with_channel_axis`, for writing in the source's own layout."""
    axes, colour = image.details.get("stored_as", (image.axes, image.colour))
    return image.replace(axes=axes, colour=colour)
