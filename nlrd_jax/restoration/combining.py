"""`combine`: several exposures become an image and its capture, which `restore` then takes."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from nlrd_jax._capture.record import Capture
from nlrd_jax._numerics.grids import Regridding
from nlrd_jax.io._atomic import PathLike
from nlrd_jax.io._frames import open_frames
from nlrd_jax.physics._convolution import Blur
from nlrd_jax.restoration._arrays import ImageLike, Scene
from nlrd_jax.restoration._exposures import Exposures, combined, in_windows


def _of_files(
    paths: Sequence[PathLike], channel_axis: int | None, ndim: int | None
) -> tuple[Exposures, Scene]:
    frames = open_frames(paths, channel_axis)
    if len(parts := frames.slabs(0, ndim)) > 1:
        raise ValueError(
            f"each frame has {len(parts)} planes or channels; pass one as arrays, or use nlrd combine"
        )
    exposures = Exposures(lambda index: frames.slabs(index, ndim)[0].read(), frames.names)
    axis = None if parts[0].image.channel_axis is None else -1
    return exposures, Scene(parts[0].read(), None, axis, lambda result, _: result)


def _of_arrays(frames: Any, channel_axis: int | None, mask: ImageLike) -> tuple[Exposures, Scene]:
    if not (hasattr(frames, "__len__") and hasattr(frames, "__getitem__")) or not len(frames):
        raise ValueError(
            "give the frames as a sequence, or as an array with the exposures along its first axis"
        )

    def read(index: int) -> np.ndarray:
        scene = Scene.of(frames[index], channel_axis, mask)
        return scene.read(tuple(map(slice, scene.shape)))

    names = [f"frames[{index}]" for index in range(len(frames))]
    return Exposures(read, names), Scene.of(frames[0], channel_axis, None)


def combine(
    frames: Sequence[ImageLike] | ImageLike | PathLike,
    kernel: Blur | str | Capture = None,
    *,
    channel_axis: int | None = None,
    reference: int | None = None,
    window: int | None = None,
    mask: ImageLike | None = None,
    **options: Any,
) -> ImageLike:
    """Recover one sharp image from several exposures of a scene.

    The frames are registered, matched in brightness and weighed by their noise and sharpness. What only a
    few of them show, such as a cosmic ray or a passer-by, is left out. Their sum is a sufficient statistic
    (Zackay and Ofek 2017), which `restore` takes with the noise that their differences show. Only a few
    frames are in memory at a time.

    Args:
        frames: A sequence of images; an array with the exposures along its first axis; or files, a folder,
            a file of several frames or a video.
        kernel: The blur of them all, as for `restore`; or a list with one kernel for each. None only
            denoises. "stars" measures each frame's PSF. "auto" finds each frame's blur, or for more than 24
            frames that of their sum.
        channel_axis: The axis of one frame that holds colour or bands, if any.
        reference: The frame whose grid and brightness the result takes. None takes the grid of the first that
            shows the scene, and the mean brightness of the frames within 30% of it.
        window: Restore every frame of a time series instead, each from this many frames, itself included.
            Wherever the scene changes, a frame stands alone.
        mask: True where the detector's pixels are valid.
        options: Those of `restore`. A `noise` is that of one frame.

    Returns:
        A float array of one frame's shape and units. With a `window`, one such for each frame.

    Warns:
        DataWarning: For the frames that are dropped: of another scene, blank, or copies.

    Example:
        >>> import nlrd_jax as nlrd
        >>> clean = nlrd.samples.load("camera")[100:228, 180:308]
        >>> shakes = [nlrd.kernels.motion(9, angle) for angle in (0, 60, 120)]
        >>> frames = [nlrd.degrade(clean, k, seed=i, boundary="open") for i, k in enumerate(shakes)]
        >>> joint, alone = nlrd.combine(frames, shakes), nlrd.restore(frames[0], shakes[0])
        >>> bool(nlrd.psnr(joint, clean) > nlrd.psnr(alone, clean) + 2)
        True
    """
    paths = [frames] if isinstance(frames, str | os.PathLike) else frames
    if isinstance(paths, list | tuple) and paths and all(isinstance(x, str | os.PathLike) for x in paths):
        if mask is not None:
            raise ValueError("a mask is for arrays; read the frames first, or use nlrd combine --mask")
        exposures, first = _of_files(
            paths, channel_axis, kernel.ndim if isinstance(kernel, np.ndarray) else None
        )
    else:
        exposures, first = _of_arrays(frames, channel_axis, mask)
    dtype = np.result_type(first.bands.dtype, np.float32)
    if window is not None:
        series = in_windows(exposures, kernel, window, reference, options)
        return np.stack([first.laid_out(x.image).astype(dtype) for x in series])
    result = combined(exposures, kernel, reference, options)
    if result.image.shape != first.bands.shape:
        return first.laid_out(result.image).astype(dtype)
    if result.reference and not isinstance(paths[0], str | os.PathLike):
        first = Scene.of(paths[result.reference], channel_axis, None)
    return first.result(result.image.astype(dtype), Regridding())
