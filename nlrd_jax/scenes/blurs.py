"""Which blur each plane or volume of a file gets: the one given, its channel's, or one that is found."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nlrd_jax import kernels
from nlrd_jax._blind.scales import spread
from nlrd_jax._observation.survey import Window
from nlrd_jax.io._pixel_size import pixel_size, plane_spacing
from nlrd_jax.io.image import Image
from nlrd_jax.io.values import Slab
from nlrd_jax.physics import Downsample, PerChannel, Varying
from nlrd_jax.physics._imaging import Imaging
from nlrd_jax.restoration.kernel_finding import checked_region, find, measured

Tell = Callable[[str], None]

# Pixel sizes that differ by less than this are taken as equal.
_SAME = 0.02


class Search(NamedTuple):
    """A blur that is still to be found: from the picture, or else from its points.

    Attributes:
        volume: Whether the points are in a stack.
    """

    points: bool = False
    size: int | None = None
    grid: tuple[int, int] | None = None
    region: Window | None = None
    start: np.ndarray | None = None
    volume: bool = False


def axes_of(blur: Any) -> int | None:
    """How many spatial axes a blur acts on, if it says."""
    if isinstance(blur, Search):
        return 3 if blur.volume else 2
    return None if blur is None else len(blur._extent) if isinstance(blur, Imaging) else blur.ndim


def _found(search: Search, slab: Slab, tell: Tell) -> Any:
    if not search.points:
        finding = find(slab.read, slab.shape, search.size, search.start, search.region)
        hint = "; --kernel none removes noise, and --kernel stars measures points" * (
            finding.kernel.size == 1
        )
        tell(f"found {finding.description}{hint}")
        return finding.kernel
    region = search.region and (slice(None),) * search.volume + search.region
    if region and search.grid:
        raise ValueError("a grid of kernels spans the whole frame; leave out --region")
    image = slab.read(checked_region(region, slab.shape)).mean(0)
    size = search.size or 15
    blur, count = measured(image, [min(size, (n - 1) // 2 * 2 + 1) for n in image.shape], search.grid)
    middle = np.mean(blur._blurs, 0) if search.grid else blur if blur.ndim == 2 else kernels.in_focus(blur)
    width = 2 * math.sqrt(np.count_nonzero(kernels.resampled(middle, 5) > middle.max() / 50) / (25 * np.pi))
    tell(f"measured the PSF from {count} points: about {width:.1f} pixels wide at half its height")
    return blur


def _channel(slab: Slab, count: int | None = None) -> int | None:
    """Where a slab lies along the axis of a stack's channels, if it has one."""
    axes, shape = slab.image.axes, slab.image.pixels.shape
    stacked = [i for i, where in enumerate(slab.index) if isinstance(where, int)]
    named = [i for i in stacked if axes[i] == "C"] or [i for i in stacked if axes[i] == "Q" and count]
    fitting = [i for i in named if count in (None, shape[i])]
    return slab.index[fitting[0]] if len(fitting) == 1 else None  # type: ignore[return-value]


def blurs_of(blur: Any, slabs: list[Slab], tell: Tell) -> list[Any]:
    """The blur of each slab. Slabs that share one get the same object."""
    if isinstance(blur, Search):
        channels, found = list(map(_channel, slabs)), {}
        for channel in dict.fromkeys(channels):
            own = [slab for slab, other in zip(slabs, channels, strict=True) if other == channel]
            label = "" if channel is None else f"channel {channel + 1}: "
            found[channel] = _found(blur, own[len(own) // 2], lambda text, label=label: tell(label + text))  # type: ignore[misc]
        return [found[channel] for channel in channels]
    if not isinstance(blur, PerChannel) or len(blur.kernels) == len(slabs[0].bands):
        return [blur] * len(slabs)
    each, places = list(blur.kernels), [_channel(slab, len(blur.kernels)) for slab in slabs]
    if None in places:
        raise ValueError(
            f"there are {len(each)} kernels, and the image has axes {slabs[0].image.axes} of shape "
            f"{slabs[0].image.pixels.shape}; give one kernel, or one for each channel"
        )
    return [each[place or 0] for place in places]


@dataclasses.dataclass(frozen=True)
class Sampling:
    """The pixel size and the plane spacing that a file states, each with its unit."""

    pixel: tuple[float, str] | None = None
    spacing: tuple[float, str] | None = None

    @classmethod
    def of(cls, image: Image) -> "Sampling":
        return cls(pixel_size(image), plane_spacing(image))


def at_sampling(kernel: np.ndarray, own: Sampling, wanted: Sampling, tell: Tell) -> np.ndarray:
    """A PSF on the pixels of an image, where both state theirs."""
    zoom = np.ones(kernel.ndim)
    measures: list[tuple[str, Any, Any, Any]] = [
        ("pixels", own.pixel, wanted.pixel, slice(-2, None)),
        ("planes", own.spacing, wanted.spacing, 0),
    ]
    for name, old, new, axes in measures[: 1 + (kernel.ndim == 3)]:
        if old and new and old[1] == new[1] and not math.isclose(old[0], new[0], rel_tol=_SAME):
            zoom[axes] = old[0] / new[0]
            tell(f"resampled the PSF from {name} of {old[0]:.3g} {old[1]} to {new[0]:.3g}")
    return kernel if np.all(zoom == 1) else kernels.resampled(kernel, zoom)


def downsampling(blur: Any, scale: int, found: bool) -> Any:
    """The operator for `--scale`. A kernel that was found is in the data's pixels, and not the result's."""
    if scale == 1:
        return blur
    if isinstance(blur, PerChannel | Varying) or (blur is not None and blur.ndim != 2):
        raise ValueError("--scale takes one kernel of 2 axes; restore first, and enlarge the result after")
    if found:
        # Even a sharp picture's pixels have gathered light over their own width.
        blur = kernels.gaussian(scale / 2) if spread(blur)[1] < 0.5 else kernels.resampled(blur, scale)
    return Downsample(blur, scale)
