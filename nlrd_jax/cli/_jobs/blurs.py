"""Which blur each plane or volume of a file gets: the one given, its channel's, or one that is found."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from nlrd_jax import kernels
from nlrd_jax._capture.record import Capture, of_band
from nlrd_jax._estimate.blind.choice import Finding
from nlrd_jax._estimate.blind.scales import spread
from nlrd_jax._numerics.shapes import Shape, Window
from nlrd_jax.io._pixel_size import pixel_size, plane_spacing
from nlrd_jax.io.image import Image
from nlrd_jax.io.values import Slab
from nlrd_jax.physics import Downsample, PerChannel
from nlrd_jax.physics._blurs import half_width, lies_within
from nlrd_jax.physics._convolution import Blur, as_operator
from nlrd_jax.restoration.kernel_finding import (
    checked_region,
    decoding_srgb,
    find,
    find_blur,
    is_none,
    measured,
)

Item = TypeVar("Item")
Tell = Callable[[str], None]

# Pixel sizes that differ by less than this are taken as equal.
_SAME = 0.02
# A cube of more planes is hardly one of bands.
_MOST_BANDS = 17


class Search(NamedTuple):
    """A blur that is still to be found: from the picture, or else from its points.

    Attributes:
        volume: Whether the points are in a stack.
        places: The points to use, as indices.
        keep: What is given the points that were used.
        is_shared: Whether one kernel, from the middle frame, must serve all the frames of a channel.
        may_vary: Whether the blur may be a map of the focus, rather than a kernel.
        is_encoded: Whether it is sought with sRGB undone.
    """

    points: bool = False
    size: int | None = None
    grid: tuple[int, int] | None = None
    region: Window | None = None
    start: np.ndarray | None = None
    volume: bool = False
    places: np.ndarray | None = None
    keep: Callable[[np.ndarray], None] | None = None
    is_shared: bool = False
    may_vary: bool = False
    is_encoded: bool = False


def axes_of(blur: Blur | Search) -> int | None:
    """How many spatial axes a blur acts on, if it says."""
    if isinstance(blur, Search):
        return 3 if blur.volume else 2
    return None if blur is None else len(as_operator(blur, 0).extent)


def _found(search: Search, slab: Slab, tell: Tell) -> Finding:
    read = decoding_srgb(slab.read, slab.shape) if search.is_encoded and not search.volume else slab.read
    if not search.points:
        is_free = search.may_vary and search.size is None and search.start is None and search.region is None
        found = (
            find_blur(slab.read, slab.shape, search.is_encoded)
            if is_free
            else find(read, slab.shape, search.size, search.start, search.region)
        )
        hint = ", so nothing was changed; --kernel none removes noise, and --kernel stars measures points"
        tell(f"found {found.description}{hint * is_none(found.blur)}")
        return found
    region = search.region and (slice(None),) * search.volume + search.region
    if region and search.grid:
        raise ValueError("a grid of kernels spans the whole frame; leave out --region")
    window = checked_region(region, slab.shape)
    image, corner = read(window).mean(0), [span.start for span in window]
    sizes = [min(search.size or 15, (n - 1) // 2 * 2 + 1) for n in image.shape]
    blur, used, scatter = measured(image, sizes, search.grid, search.places)
    if search.keep:
        search.keep(used + corner)
    middle = np.mean(as_operator(blur, 0).blurs, 0)
    width = half_width(middle if middle.ndim == 2 else kernels.in_focus(middle))
    basis = (
        f"{len(used)} points, which agree with it to {scatter:.0%}"
        if len(used) > 1
        else "1 point, which nothing can check"
    )
    tell(f"measured the PSF from {basis}: about {width:.1f} pixels wide at half its height")
    return Finding(blur)


def for_image(blur: Blur | Search, image: Image) -> Blur | Search:
    """Beads that lie in a single frame are measured as stars are."""
    is_frame = all(n == 1 or axis in "YXSCT" for n, axis in zip(image.pixels.shape, image.axes, strict=True))
    return blur._replace(volume=False) if isinstance(blur, Search) and is_frame else blur


def _is_focused(kernel: np.ndarray) -> bool:
    """Whether its planes fade on both sides of their middle, as those of a volume's PSF do."""
    peaks, sums = kernel.max((1, 2)), kernel.sum((1, 2))
    # The PSFs of bands each sum to 1, and differ in height only as the seeing does.
    most = 0.4 if np.ptp(sums) < 0.03 * sums.mean() else 0.8
    return bool(max(peaks[0], peaks[-1]) < most * peaks.max() and peaks[len(peaks) // 2] > 0.5 * peaks.max())


def for_bands(blur: Blur | Search, image: Image, tell: Tell) -> Blur | Search:
    """A cube of PSFs, one for each band of an image that has no depth, is a kernel for each channel."""
    stacked = [
        (x, n) for x, n in zip(image.axes, image.pixels.shape, strict=True) if x not in "YXT" and n > 1
    ]
    if not (isinstance(blur, np.ndarray) and blur.ndim == 3 and len(stacked) == 1):
        return blur
    ((axis, count),) = stacked
    if axis == "Z" or count != len(blur) or (axis not in "SC" and _is_focused(blur)):
        if axis != "Z" and count == len(blur) < _MOST_BANDS:
            tell(f"took the {count} planes as a volume; if they are bands, pass --channel-axis")
        return blur
    tell(f"gave each of the {count} bands its own plane of the PSF")
    return PerChannel(blur)


def cut_to_fit(blur: Blur, shape: Shape, tell: Tell) -> Blur:
    """A PSF that was computed from the optics, with no side longer than the stack's."""
    operator = as_operator(blur, 3)
    if len(operator.extent) != len(shape) or all(lies_within(np.asarray(x), shape) for x in operator.blurs):
        return blur
    reaches = ((k // 2, min(k - 1, n - 1) // 2) for k, n in zip(operator.extent, shape, strict=True))
    window = tuple(slice(middle - reach, middle + reach + 1) for middle, reach in reaches)
    cut = [np.asarray(kernel)[window] for kernel in operator.blurs]
    tell(f"cut the PSF to {' by '.join(map(str, cut[0].shape))} to fit the stack")
    return cut[0] if operator.is_convolution else PerChannel(cut)


def _channel(slab: Slab, count: int | None = None) -> int | None:
    """Where a slab lies along the axis of a stack's channels, if it has one."""
    axes, shape = slab.image.axes, slab.image.pixels.shape
    stacked = [i for i, where in enumerate(slab.index) if isinstance(where, int)]
    named = [i for i in stacked if axes[i] == "C"] or [i for i in stacked if axes[i] == "Q" and count]
    fitting = [i for i in named if count in (None, shape[i])]
    return slab.index[fitting[0]] if len(fitting) == 1 else None  # type: ignore[return-value]


def middle_of_each_channel(slabs: list[Slab]) -> dict[int | None, int]:
    """For each channel of a stack, which of the slabs is its middle one."""
    channels = list(map(_channel, slabs))
    own = {channel: [i for i, other in enumerate(channels) if other == channel] for channel in channels}
    return {channel: places[len(places) // 2] for channel, places in own.items()}


def _by_channel(each: Sequence[Item], slabs: list[Slab], name: str) -> list[Item]:
    """The item of each slab, from one for each channel of their stack."""
    places = [_channel(slab, len(each)) for slab in slabs]
    if None in places:
        raise ValueError(
            f"there are {name} for {len(each)} channels, and the image has axes {slabs[0].image.axes} "
            f"of shape {slabs[0].image.pixels.shape}; give one, or one for each channel"
        )
    return [each[place or 0] for place in places]


def _tell_of(slab: Slab, tell: Tell, text: str) -> None:
    tell(f"{slab.title}: {text}" if slab.title else text)


def blurs_of(blur: Blur | Search, slabs: list[Slab], tell: Tell) -> list[Finding]:
    """The blur of each slab. Slabs that share one get the same object."""
    if isinstance(blur, Search) and not (blur.points or blur.is_shared):
        # The focus drifts, and a hand shakes anew, from frame to frame.
        return [_found(blur, slab, functools.partial(_tell_of, slab, tell)) for slab in slabs]
    if isinstance(blur, Search):
        found = {}
        for channel, index in middle_of_each_channel(slabs).items():
            label = "" if channel is None else f"channel {channel + 1}: "
            found[channel] = _found(blur, slabs[index], lambda text, label=label: tell(label + text))  # type: ignore[misc]
        return [found[_channel(slab)] for slab in slabs]
    operator = as_operator(blur, 0)
    if operator.mixes_channels or len(operator.blurs) == len(slabs[0].bands):
        return [Finding(blur)] * len(slabs)
    return _by_channel(list(map(Finding, operator.blurs)), slabs, "kernels")


def captures_of(capture: Capture, slabs: list[Slab]) -> list[Capture]:
    """The capture of each slab: the whole, or that of its channel."""
    count = len(capture.noise)
    if count == len(slabs[0].bands):
        return [capture] * len(slabs)
    if len(slabs[0].bands) > 1 or not np.array_equal(capture.planes.rotation, np.eye(count)):
        raise ValueError(
            f"has {len(slabs[0].bands)} channels, and the capture is of {count}; save one from such a file"
        )
    return _by_channel([of_band(capture, band) for band in range(count)], slabs, "captures")


@dataclasses.dataclass(frozen=True)
class Sampling:
    """The pixel size and the plane spacing that a file states, each with its unit."""

    pixel: tuple[float, str] | None = None
    spacing: tuple[float, str] | None = None

    @classmethod
    def of(cls, image: Image) -> "Sampling":
        return cls(pixel_size(image), plane_spacing(image))

    @property
    def voxel(self) -> tuple[float, ...] | None:
        """Its sides, as multiples of the shortest."""
        if not (self.pixel and self.spacing and self.pixel[1] == self.spacing[1]):
            return None
        sides = self.spacing[0], self.pixel[0], self.pixel[0]
        return tuple(x / min(sides) for x in sides) if 0 < min(sides) <= max(sides) < math.inf else None


def _at_sampling(kernel: np.ndarray, own: Sampling, wanted: Sampling, tell: Tell) -> np.ndarray:
    """A PSF on the pixels of an image, where both state theirs."""
    zoom = np.ones(kernel.ndim)
    measures: list[tuple[str, tuple[float, str] | None, tuple[float, str] | None, slice | int]] = [
        ("pixels", own.pixel, wanted.pixel, slice(-2, None)),
        ("planes", own.spacing, wanted.spacing, 0),
    ]
    for name, old, new, axes in measures[: 1 + (kernel.ndim == 3)]:
        if old and new and old[1] == new[1] and not math.isclose(old[0], new[0], rel_tol=_SAME):
            zoom[axes] = old[0] / new[0]
            tell(f"resampled the PSF from {name} of {old[0]:.3g} {old[1]} to {new[0]:.3g}")
    return kernel if np.all(zoom == 1) else kernels.resampled(kernel, zoom)


def at_sampling(blur: Blur, own: Sequence[Sampling], wanted: Sampling, tell: Tell) -> Blur:
    """A PSF, or one for each channel, on the pixels of an image. `own` is what each one's file states."""
    pairs = zip(as_operator(blur, 0).blurs, own, strict=True)
    resampled = [_at_sampling(np.asarray(kernel), stated, wanted, tell) for kernel, stated in pairs]
    return resampled[0] if len(resampled) == 1 else PerChannel(resampled)


def downsampling(blur: Blur, scale: int, found: bool, holds_edges: bool = False) -> Blur:
    """The operator for `--scale`. A kernel that was found is in the data's pixels, and not the result's."""
    if scale == 1:
        return blur
    operator = as_operator(blur, 2)
    if not operator.is_convolution or len(operator.extent) != 2:
        raise ValueError("--scale takes one kernel of 2 axes; restore first, and enlarge the result after")
    kernel = np.asarray(operator.blurs[0])
    if found:
        # Even a sharp picture's pixels have gathered light over their own width.
        kernel = kernels.gaussian(scale / 2) if spread(kernel)[1] < 0.5 else kernels.resampled(kernel, scale)
    return Downsample(kernel, scale, holds_edges=holds_edges)
