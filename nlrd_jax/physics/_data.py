"""Data terms. Given `K u`, each says what to pull it towards, and how hard."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp

from nlrd_jax._numerics.fill import chebyshev
from nlrd_jax._numerics.shapes import Field, Spectrum
from nlrd_jax.physics._operator import Operator


@dataclasses.dataclass(frozen=True)
class Gaussian:
    """Least squares on every pixel. The other terms refine it."""

    f: Field
    f_hat: Spectrum

    @property
    def observed(self) -> Field | None:
        """1 where `f` is a measured value and 0 elsewhere, or None if it is one everywhere."""
        return None

    def residual(self, blurred: Field) -> Field:
        """Minus the gradient of the misfit."""
        return self.f - blurred

    def stiffness(self, blurred: Field) -> Field | float:
        """How fast `residual` falls as `blurred` rises: from 0 to 1."""
        return 1.0

    def reaction(self, operator: Operator, u_hat: Spectrum) -> Spectrum:
        """The spectrum of `K'` applied to the residual."""
        return operator.pull(self.f, self.f_hat, u_hat)

    def completed(self, predict: Callable[[Field], Field], start: Field, iterations: int) -> Field:
        """`start`, with its unobserved pixels moved until they equal what `predict` makes of it."""
        return start


@dataclasses.dataclass(frozen=True)
class Gaps(Gaussian):
    """Nothing pulls where `mask` is 0."""

    mask: Field

    @property
    def observed(self) -> Field | None:
        return self.mask

    def residual(self, blurred: Field) -> Field:
        return self.mask * (self.f - blurred)

    def stiffness(self, blurred: Field) -> Field | float:
        return self.mask

    def reaction(self, operator: Operator, u_hat: Spectrum) -> Spectrum:
        return operator.adjoint(self.residual(operator.forward(u_hat)))

    def _possible(self, blurred: Field) -> Field:
        return blurred

    def completed(self, predict: Callable[[Field], Field], start: Field, iterations: int) -> Field:
        def shortfall(x: Field) -> Field:
            return (1 - self.mask) * (self._possible(predict(x)) - x)

        return self._possible(chebyshev(shortfall, self._possible(start), iterations))


@dataclasses.dataclass(frozen=True)
class Clipping(Gaps):
    """Gaps, in which `K u` is known to be at least `floor`."""

    floor: Field

    def residual(self, blurred: Field) -> Field:
        return super().residual(blurred) + jnp.maximum(self.floor - blurred, 0)

    def stiffness(self, blurred: Field) -> Field | float:
        return jnp.where(blurred < self.floor, 1, self.mask)

    def _possible(self, blurred: Field) -> Field:
        return jnp.maximum(blurred, self.floor)
