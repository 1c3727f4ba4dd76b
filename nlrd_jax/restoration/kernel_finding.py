"""`estimate_kernel`, `estimate_focus`, `measure_psf` and `kernel_from_points`."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from nlrd_jax import kernels
from nlrd_jax._estimate import tone
from nlrd_jax._estimate.blind import focus
from nlrd_jax._estimate.blind.areas import Picture, richest
from nlrd_jax._estimate.blind.choice import Finding
from nlrd_jax._estimate.blind.search import LARGEST, search
from nlrd_jax._estimate.points.psf import measure, share_inside
from nlrd_jax._numerics.shapes import Bands, Plane, Shape, Window
from nlrd_jax.core.model import check_count
from nlrd_jax.errors import KernelWarning
from nlrd_jax.physics._convolution import Blur
from nlrd_jax.physics._defocus import Defocus
from nlrd_jax.physics._varying import Varying, shares_along
from nlrd_jax.restoration._arrays import ImageLike, Scene

_ENOUGH_LIGHT = 0.8


def checked_region(region: Sequence[slice] | None, shape: Shape) -> Window:
    """A region as slices with both ends."""
    if region is None:
        return tuple(slice(0, n) for n in shape)
    if isinstance(region, tuple | list) and len(region) == len(shape):
        spans = [
            range(n)[s] if isinstance(s, slice) else range(0) for s, n in zip(region, shape, strict=True)
        ]
        if all(span and span.step == 1 for span in spans):
            return tuple(slice(span.start, span.stop) for span in spans)
    raise ValueError(
        f"the region {region} is no part of an image of shape {shape}; give a slice within it for each "
        "spatial axis, such as numpy.s_[100:600, 200:700]"
    )


def _check_is_picture(shape: Shape) -> None:
    if len(shape) != 2:
        raise ValueError(
            f"a blur can be found only in a picture, and this has the spatial shape {shape}; pass "
            "channel_axis for colour (-1 for RGB), or for a volume use kernel_from_points"
        )


def find(
    read: Callable[[Window], Bands],
    shape: Shape,
    size: int | None = None,
    start: ArrayLike | None = None,
    region: Sequence[slice] | None = None,
) -> Finding:
    """Check the request, search, and pass on any doubt."""
    _check_is_picture(shape)
    if size is not None:
        check_count("size", size)
    if start is not None:
        start = kernels.trimmed(kernels.normalised(start))
        if start.ndim != 2 or max(start.shape) > LARGEST:
            raise ValueError(
                f"the kernel to refine has shape {start.shape}; give 2 axes of up to {LARGEST} pixels"
            )
    return _with_doubt_told(search(Picture(read, shape).part(checked_region(region, shape)), size, start))


def _with_doubt_told(finding: Finding) -> Finding:
    if finding.doubt:
        warnings.warn(
            f"{finding.doubt}; name a region with sharp edges, or give the kernel",
            KernelWarning,
            stacklevel=4,
        )
    return finding


def is_none(blur: Blur) -> bool:
    return isinstance(blur, np.ndarray) and blur.size == 1


def decoding_srgb(read: Callable[[Window], Bands], shape: Shape) -> Callable[[Window], Bands]:
    """A reader that undoes sRGB. A camera's blur is sought so, since no one kernel fits encoded values."""
    _check_is_picture(shape)
    high = max(np.fmax.reduce(read(window), None, initial=0) for window in richest(Picture(read, shape)))
    return lambda window: tone.srgb(high or 1).decode(read(window))


def find_blur(read: Callable[[Window], Bands], shape: Shape, is_encoded: bool = False) -> Finding:
    """One kernel, or a map if the focus changes from place to place."""
    _check_is_picture(shape)
    stored = Picture(read, shape)
    picture = Picture(decoding_srgb(read, shape), shape) if is_encoded else stored
    return _with_doubt_told(search(picture, stored=stored if focus.can_map(shape) else None))


def estimate_kernel(
    image: ImageLike,
    size: int | None = None,
    channel_axis: int | None = None,
    *,
    start: ArrayLike | None = None,
    region: tuple[slice, slice] | None = None,
    mask: ImageLike | None = None,
) -> np.ndarray:
    """Find the blur of a picture from the picture alone.

    From coarse scales to fine, it alternates between sharpening the edges and minimising `‖k * ∇u - ∇f‖²`
    (after Cho and Lee 2009). The result and some parametric kernels are then cross-validated.

    Args:
        image: A picture, of any kind that `restore` takes. Only a few areas of a large one are read.
        size: The side of the result. None fits it to the blur, which may be up to 151 pixels long.
        channel_axis: The axis that holds colour or bands, if any. They share one kernel.
        start: An approximate kernel to refine.
        region: Where to look, such as `numpy.s_[100:600, 200:700]`. None chooses.
        mask: True where observed.

    Returns:
        A kernel that sums to 1, centred on its centre of mass. For a sharp picture it is a single pixel.

    Warns:
        KernelWarning: If the picture holds too little evidence.

    Example:
        >>> import nlrd_jax as nlrd
        >>> clean = nlrd.samples.load("camera")[100:228, 200:328]
        >>> blurred = nlrd.degrade(clean, nlrd.kernels.disk(3), noise=1)
        >>> nlrd.estimate_kernel(blurred).shape
        (7, 7)
    """
    scene = Scene.of(image, channel_axis, mask)
    kernel = np.asarray(find(scene.read, scene.shape, size, start, region).blur)
    return kernel if size is None else kernels.normalised(kernels.embedded(kernel, (size, size)))


def estimate_focus(
    image: ImageLike, *, channel_axis: int | None = None, mask: ImageLike | None = None
) -> Defocus:
    """Map the defocus of a photograph from the picture alone.

    A U-Net (Ronneberger et al. 2015), trained through the solver, reads the radius of a disk at each place.

    Args:
        image: A picture, of any kind that `restore` takes.
        channel_axis: The axis that holds colour or bands, if any. They share one map.
        mask: True where observed.

    Returns:
        An operator for `restore`. Its `radii` has one radius, in pixels, for each 4 × 4 of the picture. That
        is the radius which it pays to undo, and so is less than the true one where that is wide or uncertain.

    Example:
        >>> import nlrd_jax as nlrd
        >>> clean = nlrd.samples.load("gravel")[:128, :128]
        >>> blurred = nlrd.degrade(clean, nlrd.physics.Defocus([[0.0], [0.0], [3.0], [3.0]]), noise=1)
        >>> radii = nlrd.estimate_focus(blurred).radii
        >>> bool(radii[4:8].mean() < 1), bool(radii[24:28].mean() > 2)
        (True, True)
    """
    scene = Scene.of(image, channel_axis, mask)
    _check_is_picture(scene.shape)
    return focus.mapped(scene.read, scene.shape)


class MeasuredPsf(NamedTuple):
    """What `measure_psf` found.

    Attributes:
        kernel: The PSF, or a `physics.Varying` if a grid was asked for.
        points: The centre of each point that was used, as indices of the image's spatial axes.
        scatter: The root mean square by which the points differ from the PSF beyond their noise, as a share
            of their own. It is 0 for a single point, which nothing can check.
    """

    kernel: np.ndarray | Varying
    points: np.ndarray
    scatter: float


def _checked_points(places: ArrayLike, shape: Shape) -> np.ndarray:
    places = np.asarray(places, float)
    if places.ndim != 2 or places.shape[1] != len(shape) or not places.size:
        raise ValueError(f"the points have shape {places.shape}; give a row of {len(shape)} indices for each")
    if not (is_inside := ((places > -0.5) & (places < np.subtract(shape, 0.5))).all(1)).all():
        raise ValueError(
            f"point {np.argmin(is_inside) + 1} lies outside the image, {shape}; check the order of its axes"
        )
    return places


def measured(
    image: Plane, size: int | Sequence[int], grid: Sequence[int] | None, places: ArrayLike | None = None
) -> MeasuredPsf:
    """`measure_psf` for an array with NaN in its gaps."""
    if image.ndim not in (2, 3) or np.shape(size) not in ((), (image.ndim,)):
        raise ValueError(
            f"the image has the spatial shape {image.shape} and size is {size}; pass a frame or a stack, "
            "with one size, or one for each axis"
        )
    sizes = tuple(np.broadcast_to(np.array(size, object), image.ndim))
    for side in sizes:
        check_count("size", side, 3)
    if any(side // 2 * 2 + 1 > n for side, n in zip(sizes, image.shape, strict=True)):
        raise ValueError(
            f"a kernel of shape {sizes} does not fit in an image of shape {image.shape}; give a smaller size "
            "for each axis, or pass channel_axis if one axis holds colour"
        )
    if not np.isfinite(image).any():
        raise ValueError(
            "no pixel is observed; check the mask (True means observed) and the NaN in the image"
        )
    if grid is not None:
        if np.shape(grid) != (2,) or image.ndim != 2:
            raise ValueError(f"grid is {grid}; give the rows and columns of kernels, for a frame of 2 axes")
        for count in grid:
            check_count("grid", count)

    def blend(places: np.ndarray) -> np.ndarray:
        if grid is None:
            return np.ones((len(places), 1))
        down, across = map(shares_along, grid, image.shape, places.T)
        return np.einsum("ap,bp->pab", down, across).reshape(len(places), -1)

    given = None if places is None else _checked_points(places, image.shape)
    found, used, scatter = measure(image, tuple(side // 2 * 2 + 1 for side in sizes), blend, given)
    found = found[:, *map(slice, sizes)]
    found = found / found.sum(tuple(range(1, found.ndim)), keepdims=True)
    if len(used) < 3 * len(found) and grid is not None:
        raise ValueError(
            f"{len(used)} usable points are too few for {len(found)} kernels; use a smaller grid"
        )
    if (share := share_inside(image, used, sizes)) < _ENOUGH_LIGHT:
        warnings.warn(
            f"a PSF of {' by '.join(map(str, sizes))} holds only about {share:.0%} of a point's light, so "
            "the haze from the rest will remain; give a larger size",
            KernelWarning,
            stacklevel=3,
        )
    return MeasuredPsf(found[0] if grid is None else Varying(found.reshape(*grid, *sizes)), used, scatter)


def measure_psf(
    image: ImageLike,
    size: int | Sequence[int] = 15,
    *,
    points: ArrayLike | None = None,
    grid: tuple[int, int] | None = None,
    channel_axis: int | None = None,
    mask: ImageLike | None = None,
) -> MeasuredPsf:
    """Measure the point spread function from the stars or beads of a frame or a stack.

    The points are freed of their background, aligned to a fraction of a pixel and averaged. Those that are
    clipped, crowded, cut off or unlike the rest are left out. Each is `flux · k(x - x₀) + ground`.

    Args:
        image: A frame or a stack, of any kind that `restore` takes.
        size: The side of the kernel, or one for each axis. It should hold nearly all of a point's light.
        points: The points to use, each as indices of the spatial axes. None chooses.
        grid: Measure this many rows and columns of kernels, and return a `physics.Varying`.
        channel_axis: The axis that holds colour or bands, if any. Their mean is measured.
        mask: True where observed.

    Raises:
        ValueError: If there are no points, or they are too faint, too wide or too unlike one another.

    Example:
        >>> import nlrd_jax as nlrd
        >>> sky = np.zeros((96, 96))
        >>> sky[16::32, 16::32] = 5000
        >>> psf = nlrd.kernels.moffat(3.0, size=15)
        >>> found = nlrd.measure_psf(nlrd.degrade(sky, psf, noise=1))
        >>> len(found.points), bool(np.abs(found.kernel - psf).max() < 0.002)
        (9, True)
    """
    scene = Scene.of(image, channel_axis, mask)
    return measured(scene.read(checked_region(None, scene.shape)).mean(0), size, grid, points)


def kernel_from_points(
    image: ImageLike,
    size: int | Sequence[int] = 15,
    *,
    points: ArrayLike | None = None,
    grid: tuple[int, int] | None = None,
    channel_axis: int | None = None,
    mask: ImageLike | None = None,
) -> np.ndarray | Varying:
    """The `kernel` of `measure_psf`, which takes the same arguments."""
    return measure_psf(image, size, points=points, grid=grid, channel_axis=channel_axis, mask=mask).kernel
