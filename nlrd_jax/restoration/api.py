"""`restore`: an image in, an image out."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nlrd_jax.atomic import PathLike
from nlrd_jax.core.model import Model
from nlrd_jax.restoration.job import Job, plan_job
from nlrd_jax.restoration.survey import Window, merge, survey, survey_sides, windows


def with_gaps(pixels: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
    """Pixels as float64, with NaN wherever they are unobserved."""
    values = np.ma.getdata(pixels).astype(np.float64)
    values[np.isinf(values) | np.ma.getmaskarray(pixels)] = np.nan
    if mask is not None:
        values[~np.broadcast_to(mask, values.shape)] = np.nan
    return values


def _is_dask(array: Any) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "map_blocks")


def _bands_first(array: Any, channel_axis: int | None) -> Any:
    return array[None] if channel_axis is None else np.moveaxis(array, channel_axis, 0)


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
) -> Any:
    """Recover a sharp image from a blurred and noisy one.

    Args:
        image: An array of any real type and units. A Dask array gives a lazy Dask array.
        kernel: The blur, with its centre at `size // 2`; it is scaled to sum to 1. None only denoises.
        model: A preset's name, a model file or a model.
        noise: The noise's standard deviation in the image's units, or one for each channel. None
            estimates it.
        boundary: "open" for an image that goes on beyond its borders; "periodic" if it wraps around.
        channel_axis: The axis that holds colour or bands, if any.
        mask: True where observed, with or without the channel axis. NaN and infinity are unobserved too.
        data_range: Full scale, with black at 0. None takes the span from the least to the greatest value.
        tile: Work in tiles of this many pixels a side. None tiles only images over about a megapixel.

    Returns:
        A finite float array of the input's shape and units, with unobserved pixels filled in and nothing
        clipped. It is float32 if that holds the input's type exactly, and float64 otherwise.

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
    image = image if _is_dask(image) or np.ma.isMaskedArray(image) else np.asarray(image)
    if image.dtype.kind not in "biuf" or image.size == 0 or image.ndim == 0:
        raise ValueError(
            f"the image has type {image.dtype} and shape {image.shape}; "
            "pass a non-empty array of real numbers, such as io.read_image(path).pixels"
        )
    if channel_axis is not None and not (image.ndim > 1 and -image.ndim <= channel_axis < image.ndim):
        raise ValueError(
            f"channel_axis is {channel_axis}, but the image has shape {image.shape}; name one of its axes"
        )
    bands = _bands_first(image, channel_axis)
    if mask is not None:
        mask = mask if _is_dask(mask) else np.asarray(mask)
        if mask.shape not in (image.shape, bands.shape[1:]):
            raise ValueError(f"the mask has shape {mask.shape}; give it the image's shape, {image.shape}")
        mask = _bands_first(mask.astype(bool), channel_axis if mask.shape == image.shape else None)
    job = plan_job(
        bands.shape[1:],
        len(bands),
        kernel,
        model=model,
        noise=noise,
        boundary=boundary,
        data_range=data_range,
        tile=tile,
    )
    dtype = np.result_type(image.dtype, np.float32)
    if _is_dask(image):
        from nlrd_jax.restoration.lazy import restore_lazily

        result = restore_lazily(job, bands, mask, dtype)
    else:
        mask = None if mask is None else np.asarray(mask)
        result = np.empty(bands.shape, dtype)

        def read(window: Window) -> np.ndarray:
            return with_gaps(bands[:, *window], None if mask is None else mask[:, *window])

        for window, values in run_job(job, read):
            result[:, *window] = values
    return result[0] if channel_axis is None else np.moveaxis(result, 0, channel_axis)


def run_job(
    job: Job, read: Callable[[Window], np.ndarray], *, allow_empty: bool = False
) -> Iterator[tuple[Window, np.ndarray]]:
    """Do a job in this thread, and yield each tile's place and values."""
    shape = job.tiling.shape
    surveys = (survey(read(w), [span.start for span in w]) for w in windows(shape, survey_sides(len(shape))))
    calibration = job.calibrate(functools.reduce(merge, surveys), allow_empty=allow_empty)
    for tile in job.tiling:
        yield tile.core, job.restore_tile(tile, calibration, [read(w) for w in tile.sources])
