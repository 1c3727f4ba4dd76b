"""`restore`; `estimate_capture`, which is its first half; and `inspect`, which shows its work."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from nlrd_jax._apply.api import channel_axis_of
from nlrd_jax._capture.record import Capture
from nlrd_jax._estimate.request import Options, Request
from nlrd_jax._estimate.tone import curve_odds
from nlrd_jax._numerics.shapes import Spacing
from nlrd_jax.core.model import Model
from nlrd_jax.io._atomic import PathLike
from nlrd_jax.model_files import name_of, resolve
from nlrd_jax.physics._convolution import Blur
from nlrd_jax.physics._noise import NoiseLike
from nlrd_jax.physics._operator import regridding
from nlrd_jax.restoration._arrays import ImageLike, Scene, is_dask, unwrap
from nlrd_jax.restoration._driver import Threads, calibrate, drive, inspect_tiles
from nlrd_jax.restoration._evidence import Evidence, rejected_share, verdict
from nlrd_jax.restoration._job import Job, Restored, plan_job
from nlrd_jax.restoration._requests import overridden, request_for
from nlrd_jax.restoration._tiling import Tile


def _planned(
    image: ImageLike,
    kernel: Blur | str | Capture,
    *,
    model: Model | PathLike = "balanced",
    noise: NoiseLike | None = None,
    boundary: str = "open",
    channel_axis: int | None = None,
    mask: ImageLike | None = None,
    data_range: float | None = None,
    tile: int | None = None,
    nonnegative: bool | None = None,
    find_defects: bool = True,
    trust_kernel: bool = False,
    tone_curve: str = "auto",
    resolution: float | None = None,
    strength: float = 1.0,
    spacing: Spacing = None,
) -> tuple[Scene, Job]:
    known: Capture | Request
    name, (model, options) = (
        model,
        (
            resolve(model),
            Options(noise=noise, boundary=boundary, data_range=data_range, nonnegative=nonnegative),
        ),
    )
    options |= Options(
        find_defects=find_defects,
        trust_kernel=trust_kernel,
        curve_odds=curve_odds(tone_curve),
        spacing=spacing,
    )
    if isinstance(kernel, Capture):
        unwrapped = unwrap(image)
        stated = unwrapped.channel_axis if channel_axis is None else channel_axis
        scene = Scene.of(image, channel_axis_of(kernel, unwrapped.array.shape, stated), mask)
        known = overridden(kernel, options)
    else:
        scene, known = request_for(image, kernel, channel_axis, mask, options)
    job = plan_job(
        scene.shape,
        len(scene.bands),
        known,
        model,
        tile,
        model_name=name_of(name),
        trust_kernel=trust_kernel,
        resolution=resolution,
        strength=strength,
    )
    # What labelled the data's axes says nothing of an image on another grid.
    return scene if job.request.operator.is_local else scene._replace(dress=lambda result, _: result), job


def restore(
    image: ImageLike,
    kernel: Blur | str | Capture,
    *,
    model: Model | PathLike = "balanced",
    noise: NoiseLike | None = None,
    boundary: str = "open",
    channel_axis: int | None = None,
    mask: ImageLike | None = None,
    data_range: float | None = None,
    tile: int | None = None,
    nonnegative: bool | None = None,
    find_defects: bool = True,
    trust_kernel: bool = False,
    tone_curve: str = "auto",
    resolution: float | None = None,
    strength: float = 1.0,
    spacing: Spacing = None,
) -> ImageLike:
    """Recover a sharp image from a blurred and noisy one.

    It estimates a capture of `f = T(K u + n)`, with `T` the tone curve, and runs `apply` over tiles.

    Args:
        image: An array of any real type and units. A Dask array gives a lazy Dask array, and an xarray
            `DataArray` another. Pillow images, astropy's arrays and torch tensors give NumPy arrays.
        kernel: The blur, with its centre at `size // 2`; it is scaled to sum to 1. None only denoises.
            "auto" finds a kernel or a map of the focus. An operator from `physics` may go here too,
            or a `Capture`, and then nothing is estimated. Options that are given override it.
        model: A preset's name, a model file or a model.
        noise: The noise's standard deviation in the image's units, a camera's `Noise`, or one for
            each channel. None estimates it, with its rise with the signal and its spectrum.
        boundary: "open" for an image that goes on beyond its borders; "periodic" if it wraps around.
        channel_axis: The axis that holds colour or bands, if any.
        mask: True where observed, with or without the channel axis. NaN and infinity are unobserved too.
        data_range: Full scale, with black at 0. None takes the span from the least to the greatest value.
        tile: Work in tiles of this many pixels a side. None tiles only images over about a megapixel.
        nonnegative: Whether the image is an intensity, never under 0. None says so if no value is.
        find_defects: Leave out what the blur does not explain. Bad pixels and lines, cosmic rays and fill
            values are filled in; captions, margins and what is already sharp come back as they were.
        trust_kernel: Use the kernel as it is, and in silence, even if the data contradicts it.
        tone_curve: "srgb" if the values were encoded after the blur, as a camera's are; "linear" if the blur
            acted on them as they are. "auto" decides from the picture. So does "camera", which is for a
            file that names its camera, and expects sRGB.
        resolution: Restore as point sources, of this full width at half height in pixels. None
            leaves that to the model, which for stars is 1.9.
        strength: From 0, which gives the input, to 2. Under 1 the result is softer and keeps some noise.
        spacing: The distance between pixels along each axis, for the models that are equations. Their
            constants are meant for a least distance of 1.

    Returns:
        A finite float array of the input's units and (unless the operator changes it) shape, with
        unobserved pixels filled in and no upper limit. It is float32 if that holds the input's type
        exactly, and float64 otherwise.

    Warns:
        KernelWarning: If the kernel looks mistaken, or was narrowed because it is too wide for the image;
            or if the result, blurred again, fits the data worse than the input does.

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
    scene, job = _planned(**locals())
    dtype, operator = np.result_type(scene.bands.dtype, np.float32), job.request.operator
    change = regridding(operator)
    if is_dask(scene.bands):
        from nlrd_jax.restoration._lazy import restore_lazily

        return scene.result(restore_lazily(job, scene.bands, scene.mask, dtype), change)
    result = np.empty((len(scene.bands), *operator.image_shape(scene.shape)), dtype)

    def keep(tile: Tile, restored: Restored) -> None:
        result[:, *job.place(tile)] = restored.values

    list(drive(job, Threads(scene.read, job.workers), keep)[1])
    return scene.result(result, change)


def estimate_capture(
    image: ImageLike,
    kernel: Blur | str | Capture = "auto",
    *,
    model: Model | PathLike = "balanced",
    noise: NoiseLike | None = None,
    boundary: str = "open",
    channel_axis: int | None = None,
    mask: ImageLike | None = None,
    data_range: float | None = None,
    tile: int | None = None,
    nonnegative: bool | None = None,
    find_defects: bool = True,
    trust_kernel: bool = False,
    tone_curve: str = "auto",
    resolution: float | None = None,
    strength: float = 1.0,
    spacing: Spacing = None,
) -> Capture:
    """Work out how an image was recorded, as `restore` does before it solves.

    The model of the image is `f = T(clip(K u + n))`: a tone curve, saturation, a blur and noise.

    `restore(image, capture)` then gives what `restore(image, kernel)` would, and treats any other frame
    of a series alike. The arguments are those of `restore`. The result is the same for any `model`,
    `tile`, `resolution` and `strength`, which are only checked, and it does not hold the `mask`.

    Example:
        >>> import nlrd_jax as nlrd
        >>> clean, kernel = nlrd.samples.load("coins")[:128, :128], nlrd.kernels.disk(3)
        >>> blurred = nlrd.degrade(clean, kernel, noise=2, boundary="open")
        >>> capture = nlrd.estimate_capture(blurred, kernel)
        >>> np.array_equal(nlrd.restore(blurred, capture), nlrd.restore(blurred, kernel))
        True
    """
    scene, job = _planned(**locals())
    return dataclasses.replace(
        calibrate(job, Threads(scene.read, 2)).capture, channel_axis=scene.channel_axis
    )


class _Inspected(NamedTuple):
    image: ImageLike
    capture: Capture
    weights: np.ndarray
    residual: np.ndarray


class Inspection(_Inspected):
    """A restoration, and how far it can be trusted. Printing it says how well it fits, and by which model.

    Attributes:
        image: What `restore` gives.
        capture: What `estimate_capture` gives.
        weights: How much each value of the input counted, from 0 to 1. Gaps have 0.
        residual: The input less the solution blurred again, in standard deviations of the noise. It is NaN
            where a value is unobserved, clipped or mostly an outlier. `strength` does not change it.
        model: In words, the models that did the work. It is not one of the four items of the tuple.
        rejected: The share of the input that was left out as outliers. It is no item of the tuple either.
    """

    model: str = "an unnamed model"
    rejected: float = 0.0

    def __str__(self) -> str:
        return f"{verdict(self.residual, self.rejected)} It was restored by {self.model}."


def inspect(image: ImageLike, kernel: Blur | str | Capture = "auto", **options: Any) -> Inspection:
    """`restore`, with the evidence for its result. It takes the same arguments, and is never lazy.

    The residual is `(f - K u) / σ`, in linear intensity.

    Example:
        >>> import nlrd_jax as nlrd
        >>> kernel = nlrd.kernels.disk(3)
        >>> blurred = nlrd.degrade(nlrd.samples.load("coins")[:128, :128], kernel, noise=2, boundary="open")
        >>> blurred[60, 70] = 900
        >>> found = nlrd.inspect(blurred, kernel)
        >>> float(found.weights[60, 70]), round(float(np.nanstd(found.residual)))
        (0.0, 1)
    """
    scene, job = _planned(image, kernel, **options)
    threads, operator = Threads(scene.read, job.workers), job.request.operator
    calibration, dtype = calibrate(job, threads), np.result_type(scene.bands.dtype, np.float32)
    result = np.empty((len(scene.bands), *operator.image_shape(scene.shape)), dtype)
    whole = Evidence.empty(scene.bands.shape)
    for tile, (values, evidence) in inspect_tiles(job, threads, calibration, list(job.tiling)):
        result[:, *job.place(tile)] = values
        whole.weights[:, *tile.core], whole.residual[:, *tile.core] = evidence
    capture = dataclasses.replace(calibration.capture, channel_axis=scene.channel_axis)
    found = Inspection(scene.result(result, regridding(operator)), capture, *map(scene.laid_out, whole))
    found.model = job.models(capture)
    found.rejected = rejected_share(whole.weights, scene.read(tuple(map(slice, scene.shape))))
    return found
