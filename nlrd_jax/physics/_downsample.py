"""Blur, and then a coarser grid."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nlrd_jax import kernels
from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.arrays import repeated
from nlrd_jax._numerics.pytrees import unchecked_copy
from nlrd_jax._numerics.shapes import AnyArray, Data, Field, Number, Shape, Spectrum, Symbol, Window
from nlrd_jax.physics._blurs import blur, checked_kernel
from nlrd_jax.physics._operator import Operator


class Downsample(Operator):
    """Blur, then keep the pixels `[::factor, ::factor]`. Restoring with it enlarges the image.

    Args:
        kernel: The blur, in pixels of the large image, or None.
        factor: A whole number, for every spatial axis.
        holds_edges: Keep the middle of each block of pixels instead, as image editors do, so that both
            pictures have the same edges.

    Example:
        >>> import nlrd_jax as nlrd
        >>> camera = nlrd.physics.Downsample(nlrd.kernels.gaussian(1.0), 2)
        >>> nlrd.degrade(np.eye(64), camera).shape
        (32, 32)
    """

    leaves, statics = ("kernel", "otf"), ("factor", "holds_edges")
    iterations = 4
    holds_edges: bool = False
    otf: Spectrum = None  # type: ignore[assignment]

    def __init__(self, kernel: ArrayLike | None, factor: int, *, holds_edges: bool = False) -> None:
        if isinstance(factor, bool) or not isinstance(factor, int | np.integer) or not 1 <= factor <= 16:
            raise ValueError(f"the factor is {factor!r}; give a whole number from 1 to 16")
        self.kernel, self.factor = checked_kernel(np.ones((1, 1)) if kernel is None else kernel), int(factor)
        self.holds_edges = bool(holds_edges)

    @property
    def scale(self) -> int:
        return self.factor

    @property
    def extent(self) -> Shape:
        return tuple(math.ceil(k / self.factor) + 1 + self.holds_edges for k in self.kernel.shape)

    @property
    def blurs(self) -> Sequence[AnyArray]:
        return [kernels.narrowed(np.asarray(self.kernel), 1 / self.factor)]

    @property
    def arguments(self) -> dict[str, AnyArray | int]:
        return {"kernel": self.kernel, "factor": self.factor, "holds_edges": self.holds_edges}

    @property
    def _kept(self) -> Window:
        return (slice(None, None, self.factor),) * self.kernel.ndim

    @property
    def _shift(self) -> np.ndarray:
        """What brings the middle of each block to its first pixel. Between pixels it is a cubic."""
        taps = np.array([1.0] if self.factor % 2 else [-1 / 16, 9 / 16, 9 / 16, -1 / 16])
        line = np.pad(taps, (0, self.factor - 1))
        return functools.reduce(np.multiply.outer, [line] * self.kernel.ndim)

    def simulate(self, image: np.ndarray, boundary: str) -> np.ndarray:
        self.image_shape(image.shape)
        blurred = blur(image, np.asarray(self.kernel), boundary)
        return (blur(blurred, self._shift, boundary) if self.holds_edges else blurred)[self._kept]

    def on_grid(self, like: Data) -> "Downsample":
        shape, kernel = self.image_shape(like.shape), jnp.asarray(self.kernel, like.dtype)
        otf = spectral.transfer_function(kernel, shape)
        if self.holds_edges:
            otf *= spectral.transfer_function(jnp.asarray(self._shift, like.dtype), shape)
        return unchecked_copy(self, otf=otf, shape=shape)

    def _stuffed(self, y: Data) -> Field:
        widths = [(0, self.factor - 1, self.factor - 1)] * y.ndim
        return jax.lax.pad(y, jnp.zeros((), y.dtype), widths)

    def _aliased(self, x_hat: Spectrum | Symbol) -> Spectrum:
        """The mean over each frequency's aliases."""
        return spectral.fft(self._stuffed(spectral.ifft(x_hat, self.shape)[self._kept]))

    def forward(self, u_hat: Spectrum) -> Data:
        return spectral.ifft(self.otf * u_hat, self.shape)[self._kept]

    def adjoint(self, y: Data) -> Spectrum:
        return jnp.conj(self.otf) * spectral.fft(self._stuffed(y))

    @property
    def gain(self) -> float:
        return self.factor ** (-len(self.shape) / 2)

    def scaled(self, factor: Number) -> "Downsample":
        return unchecked_copy(self, otf=spectral.times(factor, self.otf))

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

    def on_image(self, x: Data) -> Field:
        return repeated(x, self.factor, x.ndim)

    def precondition(self, r_hat: Spectrum, lam: Number, diagonal: Symbol) -> Spectrum:
        """`K'K` couples only the frequencies that alias to one another, so Woodbury's identity inverts it."""
        # The floor keeps float32 from losing the small terms.
        inverse = 1 / (diagonal + 1e-3 * lam * self.gain**2 * spectral.abs2(self.otf.ravel()[0]))
        coupling = 1 + lam * jnp.maximum(self._aliased(spectral.abs2(self.otf) * inverse).real, 0)
        coupled = jnp.conj(self.otf) * self._aliased(self.otf * spectral.times(inverse, r_hat))
        return spectral.times(inverse, r_hat - spectral.times(lam / coupling, coupled))
