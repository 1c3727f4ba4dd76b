"""Seeded blur and noise, for making test and training data."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from nlrd_jax._capture.record import Capture
from nlrd_jax._numerics.gaps import without_gaps
from nlrd_jax.physics._borders import check_boundary
from nlrd_jax.physics._convolution import Blur, Convolution, as_operator
from nlrd_jax.physics._noise import Noise, NoiseLike, as_noise, with_noise
from nlrd_jax.physics._operator import Operator


def _imaged(image: np.ndarray, operator: Operator, boundary: str, channel_axis: int | None) -> np.ndarray:
    if not np.isfinite(image).all():
        raise ValueError("the image is not finite; fill in those values before degrading it")
    if (axis := operator.channel_axis(image.shape, channel_axis)) is None:
        return operator.simulate(image, boundary)
    pairs = zip(np.moveaxis(image, axis, 0), operator.channels(image.shape[axis]), strict=True)
    return np.stack([own.simulate(band, boundary) for band, own in pairs], axis)


def with_unit_sum(kernel: Blur | Capture) -> Operator | None:
    """A kernel or an operator, as `restore` and `fit` use it. No blur stays None."""
    return None if kernel is None else as_operator(kernel, 0).normalised()


def degrade(
    image: ArrayLike,
    kernel: Blur | Capture,
    *,
    noise: float | Noise = 3.0,
    seed: int | np.random.Generator = 0,
    boundary: str = "periodic",
    channel_axis: int | None = None,
) -> np.ndarray:
    """Blur an image and add noise. The result is float64, neither rounded nor clipped.

    It is `f = K u + n`, with `n` Gaussian or, for a `Noise` with a gain, Poisson and Gaussian. Complex
    data gets such noise in each of its two parts.

    Args:
        image: The clean image.
        kernel: The blur, used as given; None; an operator from `physics`; or a `Capture`, for its blur.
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
    result = np.asarray(image, complex if getattr(kernel, "is_complex", False) else float)
    if kernel is not None:
        kernel = kernel.operator if isinstance(kernel, Capture) else kernel
        # Any filter may degrade an image, even one that sums to zero.
        operator = kernel if isinstance(kernel, Operator) else Convolution(np.asarray(kernel, np.float64))
        if not all(np.isfinite(blur).all() for blur in operator.blurs):
            raise ValueError("the kernel is not finite; fill in those values before blurring")
        result = _imaged(result, operator, boundary, channel_axis)
    if np.iscomplexobj(result):
        real, imaginary = degrade(
            np.stack([result.real, result.imag]), None, noise=noise, seed=seed, channel_axis=0
        )
        return real + 1j * imaginary
    if noise.spectrum is None or channel_axis is None:
        return with_noise(result, noise, np.random.default_rng(seed))
    noisy = with_noise(np.moveaxis(result, channel_axis, 0), noise, np.random.default_rng(seed))
    return np.moveaxis(noisy, 0, channel_axis)


def degrade_bands(
    bands: np.ndarray, kernel: Blur | Capture, noise: float | Noise, rng: np.random.Generator, boundary: str
) -> np.ndarray:
    """`degrade` for `(bands, *space)` with NaN in its gaps, which stay gaps and darken nothing."""
    gaps = np.isnan(bands)
    filled = np.nan_to_num([without_gaps(band) for band in bands])
    kept = slice(None, None, as_operator(kernel, 0).scale)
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
    """One training example, in any units: `observed ≈ gain · K clean(x + shift) + offset + noise`.

    `fit` registers the ground truth to the observation, and matches its gain and offset.

    Attributes:
        observed: The degraded image.
        clean: The ground truth, or None for the "sure" loss.
        kernel: The blur, which is scaled to sum to 1; None; an operator from `physics`; a `Capture`; or
            "auto", to measure it from the pair.
        noise: The noise's standard deviation, or a `Noise`. None estimates it.
        mask: True where `observed` is observed. The loss leaves out the other pixels, and whatever is NaN,
            masked or a fill value on either side.
        channel_axis: The axis that holds colour or bands, if any.
        name: What messages call it. The default is its place in the data.
    """

    observed: ArrayLike
    clean: ArrayLike | None
    kernel: Blur | Capture | str
    _: dataclasses.KW_ONLY
    noise: NoiseLike | None = None
    mask: ArrayLike | None = None
    channel_axis: int | None = None
    name: str | None = None


@dataclasses.dataclass(frozen=True)
class Degradation:
    """One blur and noise level, with fresh noise each time: the usual `degradation` of `fit`.

    The options are those of `degrade`. Give `fit` the same `boundary`.
    """

    kernel: Blur | Capture
    _: dataclasses.KW_ONLY
    noise: float | Noise = 3.0
    channel_axis: int | None = None
    boundary: str = "periodic"

    def __call__(self, clean: np.ndarray, rng: np.random.Generator) -> Pair:
        kernel = with_unit_sum(self.kernel)
        observed = degrade(
            clean, kernel, noise=self.noise, seed=rng, boundary=self.boundary, channel_axis=self.channel_axis
        )
        blur = self.kernel.operator if isinstance(self.kernel, Capture) else self.kernel
        return Pair(observed, clean, blur, noise=self.noise, channel_axis=self.channel_axis)
