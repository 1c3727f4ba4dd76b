"""A kernel for each channel."""

from collections.abc import Iterable, Sequence

from jax.typing import ArrayLike

from nlrd_jax._numerics.shapes import AnyArray, Shape
from nlrd_jax.physics._blurs import each_checked
from nlrd_jax.physics._convolution import Convolution
from nlrd_jax.physics._operator import Operator


class PerChannel(Operator):
    """A kernel for each channel or band. Each is restored on its own.

    Where there is no `channel_axis`, as in `solve`, the channels are the last axis, or the first if only
    that has the right length.

    Args:
        kernels: One for each channel, in order. Their sizes may differ, and None is no blur.

    Example:
        >>> import numpy as np, nlrd_jax as nlrd
        >>> lens = nlrd.physics.PerChannel([nlrd.kernels.gaussian(s) for s in (2.0, 1.0, 1.5)])
        >>> nlrd.degrade(np.ones((32, 32, 3)), lens, channel_axis=-1).shape
        (32, 32, 3)
    """

    leaves = ("kernels",)
    mixes_channels = False

    def __init__(self, kernels: Iterable[ArrayLike | None]) -> None:
        self.kernels = each_checked(kernels, "channel")

    @property
    def extent(self) -> Shape:
        return self.kernels.shape[1:]

    @property
    def blurs(self) -> Sequence[AnyArray]:
        return list(self.kernels)

    @property
    def arguments(self) -> dict[str, AnyArray | int]:
        return {"kernels": self.kernels}

    def channel_axis(self, shape: Shape, stated: int | None = None) -> int:
        if len(shape) == self.kernels.ndim:
            for axis in (-1, 0) if stated is None else (stated,):
                if -len(shape) <= axis < len(shape) and shape[axis] == len(self.kernels):
                    return axis % len(shape)
        raise ValueError(
            f"there are {len(self.kernels)} kernels of {len(self.extent)} axes, and the image has shape "
            f"{shape}; give one kernel for each channel, and check the channel axis"
        )

    def channels(self, count: int) -> Sequence[Operator]:
        if count != len(self.kernels):
            raise ValueError(
                f"there are {len(self.kernels)} kernels and {count} channels; give one kernel for each "
                "channel, and check the channel axis"
            )
        return [Convolution(kernel) for kernel in self.kernels]
