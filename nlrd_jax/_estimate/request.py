"""What the user says of a scene, checked."""

import dataclasses
import math
from typing import TypedDict

import numpy as np

from nlrd_jax._capture.record import Capture, check_data_range, checked_operator, fixed_spacing
from nlrd_jax._numerics.shapes import Shape, Spacing
from nlrd_jax.physics._borders import check_boundary
from nlrd_jax.physics._convolution import Blur
from nlrd_jax.physics._noise import Noise, NoiseLike, for_each_band
from nlrd_jax.physics._operator import Operator


class Options(TypedDict, total=False):
    """The options of `restore` that describe the picture, as they are given."""

    noise: NoiseLike | None
    boundary: str
    data_range: float | None
    nonnegative: bool | None
    find_defects: bool
    trust_kernel: bool
    curve_odds: float
    is_blind: bool
    unfitted: float
    is_sharp: bool
    spacing: Spacing


@dataclasses.dataclass(frozen=True)
class Request:
    """The same options, checked.

    Attributes:
        operator: Its kernels sum to 1.
        noise: One for each band, or None to estimate them.
        curve_odds: The log odds that the values are sRGB, if the pixels are to decide that.
        is_blind: Whether the kernel was found from the picture, and so is surely somewhat wrong.
        unfitted: The share of the picture that such a kernel does not fit.
        is_sharp: Whether a search found no blur, so that the pixels are to be left as they are.
        residual_spectrum: That of a given capture.
    """

    operator: Operator
    noise: tuple[Noise, ...] | None = None
    boundary: str = "open"
    data_range: float | None = None
    nonnegative: bool | None = None
    find_defects: bool = True
    trust_kernel: bool = False
    curve_odds: float = -math.inf
    is_blind: bool = False
    unfitted: float = 0.0
    is_sharp: bool = False
    spacing: tuple[float, ...] | None = None
    residual_spectrum: np.ndarray | None = dataclasses.field(default=None, compare=False)

    @classmethod
    def of(cls, capture: Capture, trust_kernel: bool = False) -> "Request":
        """What led to this capture, as far as the statistics and the tiles depend on it."""
        known = {name: getattr(capture, name) for name in ("boundary", "find_defects", "residual_spectrum")}
        return cls(capture.operator, trust_kernel=trust_kernel, **known)

    def of_band(self, band: int, count: int) -> "Request":
        noise = self.noise and self.noise[band : band + 1]
        return dataclasses.replace(
            self, operator=checked_operator(self.operator.channels(count)[band], 0), noise=noise
        )


def make_request(shape: Shape, bands: int, kernel: Blur, options: Options) -> Request:
    """Check what is said of a scene with this spatial shape."""
    request = Request(checked_operator(kernel, len(shape)), **options)  # type: ignore[arg-type]
    request.operator.channels(bands)
    request.operator.image_shape(shape)
    check_boundary(request.boundary)
    check_data_range(request.data_range)
    if request.nonnegative not in (None, True, False):
        raise ValueError(
            f"nonnegative is {request.nonnegative!r}; give True, False, or None to decide from the data"
        )
    noise = None if request.noise is None else for_each_band(request.noise, bands, len(shape))
    spacing = fixed_spacing(request.spacing, request.operator)
    return dataclasses.replace(request, noise=noise, find_defects=bool(request.find_defects), spacing=spacing)
