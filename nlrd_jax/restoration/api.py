"""`restore`: an image in, an image out."""

import warnings
from typing import Any

import numpy as np

from nlrd_jax._observation.survey import Window, bands_first, with_gaps
from nlrd_jax._support import kernel_checks
from nlrd_jax._support.atomic import PathLike
from nlrd_jax.core.model import Model
from nlrd_jax.errors import KernelWarning
from nlrd_jax.restoration._arrays import aligned, is_dask, unwrap
from nlrd_jax.restoration._job import plan_job


def _warn_of_mistakes(kernel: Any) -> None:
    """The checks of `read_kernel`, for a kernel that came as an array."""
    values, problem = np.asarray(1.0 if kernel is None else kernel, np.float64), None
    if kernel_checks.is_centred_on_corner(values):
        problem = "seems centred on its corner, which shifts the image; move it with numpy.fft.fftshift"
    elif values.ndim and (level := kernel_checks.background(values)) is not None:
        share = level * values.size / values.sum()
        problem = f"sits on a background of {level:g}, {share:.0%} of its sum; subtract that"
    if problem:
        warnings.warn(f"the kernel {problem}, or pass trust_kernel=True", KernelWarning, stacklevel=3)


def restore(
    image: Any,
    kernel: Any,
    *,
    model: Model | PathLike = "balanced",
    noise: Any = None,
    boundary: str = "open",
    channel_axis: int | None = None,
    mask: Any = None,
    data_range: float | None = None,
    tile: int | None = None,
    nonnegative: bool | None = None,
    find_defects: bool = True,
    trust_kernel: bool = False,
) -> Any:
    """Recover a sharp image from a blurred and noisy one.

    Args:
        image: An array of any real type and units. A Dask array gives a lazy Dask array, and an xarray
            `DataArray` another. Pillow images, astropy's arrays and torch tensors give NumPy arrays.
        kernel: The blur, with its centre at `size // 2`; it is scaled to sum to 1. None only denoises.
        model: A preset's name, a model file or a model.
        noise: The noise's standard deviation in the image's units, a camera's `Noise`, or one for
            each channel. None estimates it, with its rise in the light and its grain.
        boundary: "open" for an image that goes on beyond its borders; "periodic" if it wraps around.
        channel_axis: The axis that holds colour or bands, if any.
        mask: True where observed, with or without the channel axis. NaN and infinity are unobserved too.
        data_range: Full scale, with black at 0. None takes the span from the least to the greatest value.
        tile: Work in tiles of this many pixels a side. None tiles only images over about a megapixel.
        nonnegative: Whether the image is light, which cannot be under 0. None says so if no value is.
        find_defects: Leave hot and dead pixels, cosmic rays, fill values and empty margins unobserved.
        trust_kernel: Use the kernel as it is, and in silence, even if the data contradicts it.

    Returns:
        A finite float array of the input's shape and units, with unobserved pixels filled in and no upper
        limit. It is float32 if that holds the input's type exactly, and float64 otherwise.

    Warns:
        KernelWarning: If the kernel looks mistaken, or was narrowed because it is too wide for the image.

    Raises:
        ValueError: For bad input, and (as `DivergenceError`) for an unstable solve.

    Example:
        >>> import nlrd_jax as nlrd
        >>> clean, kernel = nlrd.samples.load("coins")[:128, :128], nlrd.kernels.disk(3)
        >>> blurred = nlrd.degrade(clean, kernel, noise=2, boundary="open")
        >>> sharp = nlrd.restore(blurred, kernel)
        >>> bool(nlrd.psnr(sharp, clean) > nlrd.psnr(blurred, clean) + 3)
        True
    """
    mask = None if mask is None else aligned(mask, image)
    kernel = kernel if kernel is None or isinstance(kernel, str) else unwrap(kernel).array
    image, own_axis, dress = unwrap(image)
    channel_axis = own_axis if channel_axis is None else channel_axis
    if image.dtype.kind not in "biuf" or image.size == 0 or image.ndim == 0:
        raise ValueError(
            f"the image has type {image.dtype} and shape {image.shape}; "
            "pass a non-empty array of real numbers, such as io.read_image(path).pixels"
        )
    if channel_axis is not None and not (image.ndim > 1 and -image.ndim <= channel_axis < image.ndim):
        raise ValueError(
            f"channel_axis is {channel_axis}, but the image has shape {image.shape}; name one of its axes"
        )
    bands = bands_first(image, channel_axis)
    if mask is not None:
        if mask.shape not in (image.shape, bands.shape[1:]):
            raise ValueError(f"the mask has shape {mask.shape}; give it the image's shape, {image.shape}")
        mask = bands_first(mask.astype(bool), channel_axis if mask.shape == image.shape else None)
    job = plan_job(
        bands.shape[1:],
        len(bands),
        kernel,
        model=model,
        noise=noise,
        boundary=boundary,
        data_range=data_range,
        tile=tile,
        nonnegative=nonnegative,
        find_defects=find_defects,
        trust_kernel=trust_kernel,
    )
    if not trust_kernel:
        _warn_of_mistakes(kernel)
    dtype = np.result_type(image.dtype, np.float32)
    if is_dask(image):
        from nlrd_jax.restoration._lazy import restore_lazily

        result = restore_lazily(job, bands, mask, dtype)
    else:
        mask = None if mask is None else np.asarray(mask)
        result = np.empty(bands.shape, dtype)

        def read(window: Window) -> np.ndarray:
            return with_gaps(bands[:, *window], None if mask is None else mask[:, *window])

        for window, values in job.restore_all(job.calibrate(job.survey_all(read)), read):
            result[:, *window] = values
    return dress(result[0] if channel_axis is None else np.moveaxis(result, 0, channel_axis))
