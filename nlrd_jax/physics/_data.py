"""The data term. Given `K u`, it says what to pull that towards, and how hard."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from nlrd_jax._numerics.fill import chebyshev
from nlrd_jax._numerics.shapes import Data, Scalar, Spectrum
from nlrd_jax.physics._operator import Operator


@dataclasses.dataclass(frozen=True)
class LeastSquares:
    """`Σ weights · mask · (K u - f)² / 2`, with a one-sided term at the clipped pixels.

    Attributes:
        f: The data, with a guess in its gaps.
        f_hat: Its spectrum, if the operator is a convolution.
        mask: 1 where observed and 0 elsewhere, or None if every pixel is observed.
        floor: The least that `K u` can be at each pixel, or None. It needs a mask.
        weights: The typical variance of the noise over that at each pixel, or None if they are equal.
    """

    f: Data
    f_hat: Array
    mask: Data | None = None
    floor: Data | None = None
    weights: Data | None = None

    @property
    def observed(self) -> Data | None:
        """1 where `f` is a measured value and 0 elsewhere, or None if it is one everywhere."""
        return self.mask

    @property
    def is_uniform(self) -> bool:
        """Whether every pixel pulls alike."""
        return self.mask is None and self.weights is None

    @property
    def bound(self) -> Scalar | float:
        """The greatest `stiffness` that any pixel can have."""
        return 1.0 if self.weights is None else jnp.maximum(jnp.max(self.weights), 1)

    def residual(self, blurred: Data) -> Data:
        """Minus the gradient of the misfit."""
        residual = self.f - blurred if self.mask is None else self.mask * (self.f - blurred)
        if self.floor is not None:
            residual += jnp.maximum(self.floor - blurred, 0)
        return residual if self.weights is None else self.weights * residual

    def stiffness(self, blurred: Data) -> Data | float:
        """How fast `residual` falls as `blurred` rises."""
        slope = 1.0 if self.mask is None else self.mask
        if self.floor is not None:
            slope = jnp.where(blurred < self.floor, 1, slope)
        return slope if self.weights is None else self.weights * slope

    def reaction(self, operator: Operator, u_hat: Spectrum) -> Spectrum:
        """The spectrum of `K'` applied to the residual."""
        if self.is_uniform:
            return operator.pull(self.f, self.f_hat, u_hat)
        return operator.adjoint(self.residual(operator.predicted(u_hat)))

    def _possible(self, blurred: Data) -> Data:
        return blurred if self.floor is None else jnp.maximum(blurred, self.floor)

    def completed(self, predict: Callable[[Data], Data], start: Data, iterations: int) -> Data:
        """Data that pulls alike at every pixel, with the stiffness `bound`, and to the same effect.

        Each pixel of `start` moves towards what `predict` makes of the whole, as far as it lacks weight.
        """
        if self.is_uniform:
            return start
        mask = 1.0 if self.mask is None else self.mask
        trust = mask if self.weights is None else mask * self.weights / self.bound

        def shortfall(x: Data) -> Data:
            pull = (1 - trust) * (self._possible(predict(x)) - x)
            # Without weights, the observed pixels start at `f` and never leave it.
            return pull if self.weights is None else pull + trust * (self.f - x)

        return self._possible(chebyshev(shortfall, self._possible(start), iterations))
