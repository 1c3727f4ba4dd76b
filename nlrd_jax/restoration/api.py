"""`restore`: an image in, an image out."""

import warnings
from typing import Any

import numpy as np

from nlrd_jax._support import kernel_checks
from nlrd_jax._support.atomic import PathLike
from nlrd_jax.core.model import Model
from nlrd_jax.errors import KernelWarning
from nlrd_jax.physics import Linear, PerChannel
from nlrd_jax.physics._imaging import Imaging
from nlrd_jax.restoration._arrays import Scene, is_dask, unwrap
from nlrd_jax.restoration._indirect import restore_indirectly
from nlrd_jax.restoration._job import plan_job
from nlrd_jax.restoration.kernel_finding import find, options_for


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
            "auto" finds it as `estimate_kernel` does. An operator from `physics` may go here too.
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
        A finite float array of the input's units and (unless the operator changes it) shape, with
        unobserved pixels filled in and no upper limit. It is float32 if that holds the input's type
        exactly, and float64 otherwise.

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
    if isinstance(kernel, PerChannel) and channel_axis is None:
        channel_axis = kernel._axis(unwrap(image).array.shape)
    scene = Scene.of(image, channel_axis, mask)
    options = {"model": model, "noise": noise, "data_range": data_range, "nonnegative": nonnegative}
    dtype = np.result_type(scene.bands.dtype, np.float32)
    if isinstance(kernel, Linear):
        data = scene.read((slice(None),) * len(scene.shape))
        restored = restore_indirectly(data, kernel, **options).astype(dtype)
        return scene._replace(dress=lambda result: result).result(restored)
    options |= {
        "boundary": boundary,
        "tile": tile,
        "find_defects": find_defects,
        "trust_kernel": trust_kernel,
    }
    if isinstance(kernel, str) and kernel == "auto":
        kernel = find(scene.read, scene.shape).kernel
        options = options_for(kernel, options)
    elif not (kernel is None or isinstance(kernel, str | Imaging)):
        kernel = unwrap(kernel).array
    job = plan_job(scene.shape, len(scene.bands), kernel, **options)
    if not options["trust_kernel"]:
        for blur in kernel._blurs if isinstance(kernel, Imaging) else [kernel]:
            _warn_of_mistakes(blur)
    if is_dask(scene.bands):
        from nlrd_jax.restoration._lazy import restore_lazily

        return scene.result(restore_lazily(job, scene.bands, scene.mask, dtype))
    result = np.empty((len(scene.bands), *(job.request.scale * n for n in scene.shape)), dtype)
    for window, values in job.restore_all(job.calibrate(job.survey_all(scene.read)), scene.read):
        result[:, *window] = values
    return scene.result(result)
