"""What the user says of a scene, checked."""

import dataclasses
from typing import Any

import numpy as np

from nlrd_jax import kernels
from nlrd_jax._numerics.shapes import Psf, Shape
from nlrd_jax.core.model import Model
from nlrd_jax.models.steered import Steered
from nlrd_jax.physics._imaging import Imaging, sharpest
from nlrd_jax.physics._noise import Noise, as_noise


@dataclasses.dataclass(frozen=True)
class Request:
    """The options of `restore` that describe the picture, and what the model expects of its units.

    Attributes:
        kernel: Sums to 1. With an operator, it is the mildest blur that the data has been through.
        noise: One for each band, or None to estimate them.
        imaging: The operator, if it is no convolution.
        estimated: Whether the kernel was found from the picture, and so is surely somewhat wrong.
    """

    kernel: Psf
    noise: tuple[Noise, ...] | None
    data_range: float | None
    nonnegative: bool | None
    find_defects: bool
    trust_kernel: bool
    keeps_levels: bool
    separates_lights: bool
    expects_light: bool
    imaging: Imaging | None = None
    estimated: bool = False

    @property
    def scale(self) -> int:
        """How many pixels of the result lie along one of the data."""
        return 1 if self.imaging is None else self.imaging._scale


def make_request(
    model: Model,
    shape: Shape,
    bands: int,
    kernel: Any,
    *,
    noise: Any = None,
    data_range: float | None = None,
    nonnegative: bool | None = None,
    find_defects: bool = True,
    trust_kernel: bool = False,
    estimated: bool = False,
) -> Request:
    """Check what is said of a scene with this spatial shape."""
    if isinstance(kernel, str):
        raise ValueError(f"the kernel is the text {kernel!r}; pass an array, such as io.read_kernel(path)")
    imaging = kernel._normalised() if isinstance(kernel, Imaging) else None
    if imaging is not None:
        kernel, trust_kernel = sharpest(imaging._blurs), True
    kernel = np.ones((1,) * len(shape)) if kernel is None else kernels.trimmed(kernels.normalised(kernel))
    if kernel.ndim != len(shape):
        raise ValueError(
            f"the image has {len(shape)} spatial axes, {shape}, and the kernel has {kernel.ndim}; pass "
            "channel_axis for colour or bands (-1 for RGB), or a kernel with one axis for each spatial axis"
        )
    if noise is not None:
        if np.shape(noise) not in ((), (bands,)):
            raise ValueError(f"noise is {noise}; give one level or Noise, or one for each channel")
        noise = tuple(map(as_noise, noise if np.ndim(noise) else [noise] * bands))
    if data_range is not None and not 0 < data_range < np.inf:
        raise ValueError(f"data_range is {data_range}; give the positive full scale, such as 255, or None")
    if nonnegative not in (None, True, False):
        raise ValueError(f"nonnegative is {nonnegative!r}; give True, False, or None to decide from the data")
    habits = (
        model.keeps_levels,
        model._separates_lights and kernel.ndim == 2 and kernel.size > 1,
        isinstance(model, Steered),
    )
    choices = nonnegative, bool(find_defects), bool(trust_kernel)
    return Request(kernel, noise, data_range, *choices, *habits, imaging, estimated)
