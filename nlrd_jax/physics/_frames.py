"""Several exposures of one image."""

from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.pytrees import unchecked_copy
from nlrd_jax._numerics.shapes import AnyArray, Data, Field, Number, Scalar, Shape, Spectrum, Symbol, Window
from nlrd_jax.physics._blurs import blur, each_checked
from nlrd_jax.physics._operator import Operator


class Frames(Operator):
    """Aligned exposures of one image, each with its own kernel: `fᵢ = kᵢ * u`.

    The data has the exposures along its first axis. Unlike a `Linear` function it may have open borders.
    `combine` solves the same problem for frames that are still to be registered and weighed.

    Args:
        kernels: One for each exposure. Their sizes may differ, and None is no blur.

    Example:
        >>> import nlrd_jax as nlrd
        >>> burst = nlrd.physics.Frames([nlrd.kernels.motion(9, angle) for angle in (0, 60, 120)])
        >>> frames = nlrd.degrade(255 * np.tri(32), burst, boundary="open")
        >>> frames.shape, nlrd.solve(nlrd.NLRD(steps=5), frames, burst, boundary="open").u.shape
        ((3, 32, 32), (32, 32))
    """

    leaves = ("kernels", "otfs")
    is_local = mixes_channels = False
    iterations = 6
    otfs: jax.Array = None  # type: ignore[assignment]

    def __init__(self, kernels: Iterable[ArrayLike | None]) -> None:
        self.kernels = each_checked(kernels, "exposure")

    @property
    def extent(self) -> Shape:
        return self.kernels.shape[1:]

    @property
    def blurs(self) -> Sequence[AnyArray]:
        return list(self.kernels)

    @property
    def has_borders(self) -> bool:
        return True

    @property
    def arguments(self) -> dict[str, AnyArray | int]:
        return {"kernels": self.kernels}

    def image_shape(self, shape: Shape) -> Shape:
        if len(shape) != self.kernels.ndim or shape[0] != len(self.kernels):
            raise ValueError(
                f"there are {len(self.kernels)} kernels of {len(self.extent)} axes, and the data has shape "
                f"{shape}; put one exposure for each kernel along the first axis"
            )
        return shape[1:]

    def image_window(self, window: Window) -> Window:
        return window[1:]

    def simulate(self, image: np.ndarray, boundary: str) -> np.ndarray:
        self.image_shape((len(self.kernels), *image.shape))
        return np.stack([blur(image, np.asarray(kernel), boundary) for kernel in self.kernels])

    def on_grid(self, like: Data) -> "Frames":
        shape, kernels = self.image_shape(like.shape), jnp.asarray(self.kernels, like.dtype)
        otfs = jax.vmap(lambda kernel: spectral.transfer_function(kernel, shape))(kernels)
        return unchecked_copy(self, otfs=otfs, shape=shape)

    def forward(self, u_hat: Spectrum) -> Data:
        return jax.vmap(lambda otf: spectral.ifft(otf * u_hat, self.shape))(self.otfs)

    def adjoint(self, y: Data) -> Spectrum:
        return (jnp.conj(self.otfs) * jax.vmap(spectral.fft)(y)).sum(0)

    @property
    def power(self) -> Symbol:
        return spectral.abs2(self.otfs).sum(0)

    @property
    def data_power(self) -> jax.Array:
        return spectral.abs2(self.otfs)

    @property
    def gain(self) -> float:
        return len(self.kernels) ** 0.5

    def scaled(self, factor: Number | Scalar) -> "Frames":
        return unchecked_copy(self, otfs=spectral.times(factor, self.otfs))

    def on_image(self, x: Data) -> Field:
        return x.mean(0)
