"""Blur, and then a coarser grid."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nlrd_jax import kernels
from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.arrays import repeated
from nlrd_jax._numerics.shapes import Field, Plane, Psf, Shape, Spectrum, Symbol
from nlrd_jax.physics._imaging import Imaging, blur, checked_kernel
from nlrd_jax.physics._operator import Operator


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Decimation(Operator):
    """`K'K` couples only the frequencies that alias to one another, so Woodbury's identity inverts it."""

    otf: Spectrum
    shape: Shape = dataclasses.field(metadata={"static": True})
    factor: int = dataclasses.field(metadata={"static": True})

    iterations = 4

    @property
    def _kept(self) -> tuple[slice, ...]:
        return (slice(None, None, self.factor),) * len(self.shape)

    def _stuffed(self, y: Field) -> Field:
        widths = [(0, self.factor - 1, self.factor - 1)] * y.ndim
        return jax.lax.pad(y, jnp.zeros((), y.dtype), widths)

    def _aliased(self, x_hat: Spectrum) -> Spectrum:
        """The mean over each frequency's aliases."""
        return spectral.fft(self._stuffed(spectral.ifft(x_hat, self.shape)[self._kept]))

    def forward(self, u_hat: Spectrum) -> Field:
        return spectral.ifft(self.otf * u_hat, self.shape)[self._kept]

    def adjoint(self, y: Field) -> Spectrum:
        return jnp.conj(self.otf) * spectral.fft(self._stuffed(y))

    @property
    def gain(self) -> float:
        return self.factor ** (-len(self.shape) / 2)

    def scaled(self, factor: ArrayLike) -> "Decimation":
        return dataclasses.replace(self, otf=self.otf * factor)

    @property
    def power(self) -> Symbol:
        return jnp.maximum(self._aliased(spectral.abs2(self.otf)).real, 0)

    @property
    def typical(self) -> Symbol:
        # Of frequencies that alias, the data tells mostly of the strongest.
        share = self.gain**2 * spectral.abs2(self.otf)
        return share**2 / (self.power + 1e-6)

    @property
    def data_power(self) -> Symbol:
        power = spectral.fft(spectral.ifft(spectral.abs2(self.otf), self.shape)[self._kept]).real
        return jnp.maximum(power / power.ravel()[0], 0)

    def on_image(self, x: Field) -> Field:
        return repeated(x, self.factor, x.ndim)

    def precondition(self, r_hat: Spectrum, lam: ArrayLike, diagonal: Symbol) -> Spectrum:
        # The floor keeps float32 from losing the small terms.
        inverse = 1 / (diagonal + 1e-3 * lam * self.gain**2 * spectral.abs2(self.otf.ravel()[0]))
        coupling = 1 + lam * jnp.maximum(self._aliased(spectral.abs2(self.otf) * inverse).real, 0)
        return inverse * (
            r_hat - lam * jnp.conj(self.otf) * self._aliased(self.otf * inverse * r_hat) / coupling
        )


class Downsample(Imaging):
    """Blur, then keep the pixels `[::factor, ::factor]`. Restoring with it enlarges the image.

    Args:
        kernel: The blur, in pixels of the large image, or None.
        factor: A whole number, for every spatial axis.

    Example:
        >>> import nlrd_jax as nlrd
        >>> camera = nlrd.physics.Downsample(nlrd.kernels.gaussian(1.0), 2)
        >>> nlrd.degrade(np.eye(64), camera).shape
        (32, 32)
    """

    _leaves = ("kernel",)

    def __init__(self, kernel: Any, factor: int) -> None:
        if isinstance(factor, bool) or not isinstance(factor, int | np.integer) or not 1 <= factor <= 16:
            raise ValueError(f"the factor is {factor!r}; give a whole number from 1 to 16")
        self.kernel, self.factor = checked_kernel(np.ones((1, 1)) if kernel is None else kernel), int(factor)

    @property
    def _scale(self) -> int:  # type: ignore[override]
        return self.factor

    @property
    def _extent(self) -> Shape:
        return tuple(math.ceil(k / self.factor) + 1 for k in self.kernel.shape)

    @property
    def _blurs(self) -> Sequence[Psf]:
        return [kernels.narrowed(np.asarray(self.kernel), 1 / self.factor)]

    def _operator(self, like: jax.Array) -> Operator:
        shape = self._image_shape(like.shape)
        return Decimation(spectral.transfer_function(self.kernel, shape), shape, self.factor)

    def _applied(self, image: Plane, boundary: str) -> Plane:
        self._image_shape(image.shape)
        return blur(image, np.asarray(self.kernel), boundary)[(slice(None, None, self.factor),) * image.ndim]
