"""The operator `K` of the reaction term, on one periodic grid."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from nlrd_jax._numerics import spectral, wiener
from nlrd_jax._numerics.shapes import Field, Scalar, Shape, Spectrum, Symbol


class Operator(abc.ABC):
    """A bounded linear map. Schemes work on the spectrum of `u`, so it starts from spectra.

    Attributes:
        shape: That of `u`.
        iterations: How many steps of conjugate gradients `resolve` takes.
    """

    shape: Shape
    iterations: ClassVar[int]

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

    @property
    def typical(self) -> Symbol:
        """The symbol that is most like `K'K`."""
        return self.power

    @property
    def mean_power(self) -> Scalar:
        """The mean of `typical` over all frequencies: the share of white noise that the blur passes."""
        return spectral.mean(self.typical, self.shape)

    @property
    def data_power(self) -> Symbol | None:
        """What the blur leaves of each frequency of the data, or None if the data is no picture."""
        return self.typical

    @property
    def gain(self) -> Any:
        """Its norm, apart from that of its kernels and before any scaling."""
        return 1.0

    def scaled(self, factor: ArrayLike) -> "Operator":
        """Itself times a factor. Those whose `gain` is not 1 define it."""
        return self

    def on_image(self, x: Field) -> Field | None:
        """A map of the data's pixels as one of the image's, or None if they do not correspond."""
        return x

    def pull(self, f: Field, f_hat: Spectrum, u_hat: Spectrum) -> Spectrum:
        """The spectrum of `K'(f - K u)`."""
        return self.adjoint(f - self.forward(u_hat))

    def precondition(self, r_hat: Spectrum, lam: ArrayLike, diagonal: Symbol) -> Spectrum:
        """Roughly `(λ K'K + diagonal)⁻¹ r`."""
        return r_hat * (1 / (lam * self.typical + diagonal))

    def resolve(
        self, r_hat: Spectrum, lam: ArrayLike, diagonal: Symbol, weight: Any, effort: int = 1
    ) -> Spectrum:
        """`(λ K' weight K + diagonal)⁻¹ r`, by a fixed number of conjugate gradients."""

        def dot(a: Spectrum, b: Spectrum) -> Scalar:
            return spectral.mean(a.real * b.real + a.imag * b.imag, self.shape)

        direction = self.precondition(r_hat, lam, diagonal)
        energy = dot(r_hat, direction)
        # Once only rounding is left, the steps fade instead of dividing by it.
        tiny = lax.stop_gradient(jnp.abs(energy)) * jnp.finfo(energy.dtype).eps ** 1.5 + 1e-15

        def iterate(carry: tuple[Spectrum, Spectrum, Spectrum, Scalar], _: None) -> tuple[Any, None]:
            x, r, direction, energy = carry
            response = lam * self.adjoint(weight * self.forward(direction)) + diagonal * direction
            length = energy / (dot(direction, response) + tiny)
            r -= length * response
            following = self.precondition(r, lam, diagonal)
            left = dot(r, following)
            return (
                x + length * direction,
                r,
                following + left / (jnp.abs(energy) + tiny) * direction,
                left,
            ), None

        start = jnp.zeros_like(r_hat), r_hat, direction, energy
        return lax.scan(iterate, start, length=effort * self.iterations)[0][0]

    def wiener(self, f: Field, f_hat: Spectrum, weight: ArrayLike, observed: Any = 1.0) -> Spectrum:
        """The spectrum of a linear restoration, with this weight on the gradient. Gaps hold a guess."""
        diagonal = spectral.laplacian(jnp.zeros(self.shape, f.dtype)) * weight
        guess = self.precondition(self.adjoint(f), 1.0, diagonal) * (self.data_power is not None)
        left = self.adjoint(observed * (f - self.forward(guess))) - diagonal * guess
        return guess + self.resolve(left, 1.0, diagonal, observed, effort=2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Convolution(Operator):
    """Periodic convolution, which needs no FFT to pull on a whole observation, and no iteration to invert."""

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

    def wiener(self, f: Field, f_hat: Spectrum, weight: ArrayLike, observed: Any = 1.0) -> Spectrum:
        return jnp.conj(self.otf) * f_hat * (1 / wiener.normal(self.power, weight, f))
