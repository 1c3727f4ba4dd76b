"""Seeded blur and noise, for making test and training data."""

import dataclasses
from typing import Any

import numpy as np
from scipy import ndimage

from nlrd_jax.kernels import normalised
from nlrd_jax.physics._borders import check_boundary
from nlrd_jax.physics._imaging import Imaging, blur
from nlrd_jax.physics._noise import Noise, as_noise
from nlrd_jax.physics._per_channel import PerChannel


def _imaged(image: np.ndarray, imaging: Imaging, boundary: str, channel_axis: int | None) -> np.ndarray:
    if not np.isfinite(image).all():
        raise ValueError("the image is not finite; fill in those values before degrading it")
    if isinstance(imaging, PerChannel):
        channel_axis = imaging._axis(image.shape, channel_axis)
        pairs = zip(np.moveaxis(image, channel_axis, 0), np.asarray(imaging.kernels), strict=True)
        return np.stack([blur(band, kernel, boundary) for band, kernel in pairs], channel_axis)
    if channel_axis is None:
        return imaging._applied(image, boundary)
    return np.stack(
        [imaging._applied(x, boundary) for x in np.moveaxis(image, channel_axis, 0)], channel_axis
    )


def with_unit_sum(kernel: Any) -> Any:
    """A kernel, an operator or None, as `restore` and `fit` use it."""
    return (
        kernel._normalised()
        if isinstance(kernel, Imaging)
        else None
        if kernel is None
        else normalised(kernel)
    )


def degrade(
    image: Any,
    kernel: Any,
    *,
    noise: float | Noise = 3.0,
    seed: int | np.random.Generator = 0,
    boundary: str = "periodic",
    channel_axis: int | None = None,
) -> np.ndarray:
    """Blur an image and add noise. The result is float64, neither rounded nor clipped.

    Args:
        image: The clean image.
        kernel: The blur, used as given; None; or an operator from `physics`.
        noise: The noise's standard deviation in the image's units, or a camera's `Noise`.
        seed: The same seed gives the same noise.
        boundary: "periodic" wraps around; "open" mirrors the image at its borders.
        channel_axis: An axis not to blur along.

    >>> degrade(np.eye(2), np.full((1, 2), 0.5), noise=0).round(6)
    array([[0.5, 0.5],
           [0.5, 0.5]])
    """
    check_boundary(boundary)
    noise = as_noise(noise)
    result = np.asarray(image, np.float64)
    if isinstance(kernel, Imaging):
        result = _imaged(result, kernel, boundary, channel_axis)
    elif kernel is not None:
        kernel = np.asarray(kernel, np.float64)
        if kernel.ndim != result.ndim - (channel_axis is not None):
            raise ValueError(
                f"the kernel has shape {kernel.shape} and the image {result.shape}; "
                "give the kernel one axis for each spatial axis, and pass channel_axis for colour"
            )
        if not (np.isfinite(result).all() and np.isfinite(kernel).all()):
            raise ValueError("the image or the kernel is not finite; fill in those values before blurring")
        result = blur(
            result, kernel if channel_axis is None else np.expand_dims(kernel, channel_axis), boundary
        )
    return noise._added(result, np.random.default_rng(seed))


def degrade_bands(
    bands: np.ndarray, kernel: Any, noise: float | Noise, rng: np.random.Generator, boundary: str
) -> np.ndarray:
    """`degrade` for `(bands, *space)` with NaN in its gaps, which stay gaps and darken nothing."""
    gaps = np.isnan(bands)
    filled = np.nan_to_num(bands)
    for band, gap in zip(filled, gaps, strict=True):
        if gap.any() and not gap.all():
            band[...] = band[
                tuple(ndimage.distance_transform_edt(gap, return_distances=False, return_indices=True))
            ]
    kept = slice(None, None, kernel._scale if isinstance(kernel, Imaging) else 1)
    result = degrade(filled, kernel, noise=noise, seed=rng, boundary=boundary, channel_axis=0)
    return np.where(gaps[:, *[kept] * (bands.ndim - 1)], np.nan, result)


def value_range(values: np.ndarray, type_scale: float) -> float:
    """Full scale: the type's (1 for floats) if the values use a fair part of it, else their span."""
    known = values[np.isfinite(values)]
    span = float(np.ptp(known)) if known.size else 0.0
    fits = known.size and known.min() >= 0 and type_scale / 4 <= known.max() <= type_scale
    return type_scale if type_scale == 255 or fits or span == 0 else span


def default_noise(values: np.ndarray, type_scale: float) -> float:
    """The paper's noise level, 3 of 255, in an image's own units."""
    return 3 / 255 * value_range(values, type_scale)


@dataclasses.dataclass(frozen=True)
class Pair:
    """One training example, in any units.

    Attributes:
        observed: The degraded image.
        clean: The truth, or None for the "sure" loss.
        kernel: The blur, which is scaled to sum to 1; None; or an operator from `physics`.
        noise: The noise's standard deviation, or a `Noise`. None estimates it.
        mask: True where `observed` is observed. The loss leaves out the other pixels, and NaN.
        channel_axis: The axis that holds colour or bands, if any.
    """

    observed: Any
    clean: Any
    kernel: Any
    _: dataclasses.KW_ONLY
    noise: float | Noise | None = None
    mask: Any = None
    channel_axis: int | None = None


@dataclasses.dataclass(frozen=True)
class Degradation:
    """One blur and noise level, with fresh noise each time: the usual `degradation` of `fit`.

    The options are those of `degrade`. Give `fit` the same `boundary`.
    """

    kernel: Any
    _: dataclasses.KW_ONLY
    noise: float | Noise = 3.0
    channel_axis: int | None = None
    boundary: str = "periodic"

    def __call__(self, clean: np.ndarray, rng: np.random.Generator) -> Pair:
        kernel = with_unit_sum(self.kernel)
        observed = degrade(
            clean, kernel, noise=self.noise, seed=rng, boundary=self.boundary, channel_axis=self.channel_axis
        )
        return Pair(observed, clean, self.kernel, noise=self.noise, channel_axis=self.channel_axis)
