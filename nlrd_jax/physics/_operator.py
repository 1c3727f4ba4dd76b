"""The operator `K` of the reaction term."""

import abc
import dataclasses

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from nlrd_jax._numerics import spectral, wiener
from nlrd_jax._numerics.shapes import Field, Scalar, Shape, Spectrum, Symbol


class Operator(abc.ABC):
    """A bounded linear map. Schemes work on the spectrum of `u`, so it starts from spectra."""

    @abc.abstractmethod
    def forward(self, u_hat: Spectrum) -> Field:
        """`K u`."""

    @abc.abstractmethod
    def adjoint(self, y: Field) -> Spectrum:
        """The spectrum of `K' y`."""

    @property
    @abc.abstractmethod
    def power(self) -> Symbol:
        """A symbol that bounds `K'K` from above."""

    def pull(self, f: Field, f_hat: Spectrum, u_hat: Spectrum) -> Spectrum:
        """The spectrum of `K'(f - K u)`."""
        return self.adjoint(f - self.forward(u_hat))

    def wiener(self, f: Field, f_hat: Spectrum, weight: ArrayLike) -> Spectrum:
        """The spectrum of a linear restoration, with this weight on the gradient."""
        return self.pull(f, f_hat, jnp.zeros_like(f_hat)) * (1 / wiener.normal(self.power, weight, f))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Convolution(Operator):
    """Periodic convolution, which needs no FFT to pull on a whole observation."""

    otf: Spectrum
    shape: Shape = dataclasses.field(metadata={"static": True})

    def forward(self, u_hat: Spectrum) -> Field:
        return spectral.ifft(self.otf * u_hat, self.shape)

    def adjoint(self, y: Field) -> Spectrum:
        return jnp.conj(self.otf) * spectral.fft(y)

    @property
    def power(self) -> Symbol:
        return spectral.abs2(self.otf)

    def pull(self, f: Field, f_hat: Spectrum, u_hat: Spectrum) -> Spectrum:
        return jnp.conj(self.otf) * (f_hat - self.otf * u_hat)

    @property
    def mean_power(self) -> Scalar:
        """The mean of `power` over all frequencies: the share of white noise that the blur passes."""
        return spectral.mean(self.power, self.shape)
