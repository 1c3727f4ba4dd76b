"""A user's own nonlinear function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.pytrees import unchecked_copy
from nlrd_jax._numerics.shapes import Data, Field, Number, Scalar, Spectrum, Symbol
from nlrd_jax.physics._linear import Linear

# The constant images among which the first estimate starts, and the step lengths that it tries.
_LEVELS = np.r_[np.geomspace(1e-4, 1e6, 41), 0]
_LENGTHS, _ROUNDS = (1.0, 0.5, 0.2, 0.05, 0.0), 5


def _least(cost: Callable[[Scalar], Scalar], choices: Array) -> Scalar:
    costs = lax.stop_gradient(lax.map(cost, choices))
    return choices[jnp.argmin(jnp.where(jnp.isnan(costs), jnp.inf, costs))]


class Nonlinear(Linear):
    """Any differentiable JAX function `F` of an image, for `solve`, `init`, `steady_state` and `degrade`.

    The reaction term is `-J(u)' λ (F(u) - f)`, with `J` the Jacobian, and its implicit part is that of Gauss
    and Newton. Without `u0`, a solve starts from a few such iterations on the constant image that fits best.
    The arguments are those of `Linear`.

    Example:
        >>> import nlrd_jax as nlrd
        >>> absorption = nlrd.physics.Nonlinear(lambda u: 200 * jnp.exp(-u / 100), (8, 8))
        >>> f = nlrd.degrade(50 + 100 * np.tri(8), absorption, noise=0)
        >>> round(float(nlrd.solve(nlrd.load("tv").replace(lam=1e3), f, absorption).u[7, 0]))
        150
    """

    leaves = (*Linear.leaves, "point")
    is_linear = False
    point: Field = None  # type: ignore[assignment]

    def _point(self, like: Data) -> Field:
        return self.point

    def on_grid(self, like: Data) -> Linear:
        if self.point is not None:
            return super().on_grid(like)
        blank = self.image_like(like)
        level = _least(
            lambda x: jnp.sum(jnp.abs(self._function(blank + x) - like)),
            jnp.asarray(_LEVELS, like.real.dtype),
        )
        return unchecked_copy(self, point=blank + level).on_grid(like)

    def linearised(self, u_hat: Spectrum) -> "Nonlinear":
        return unchecked_copy(self, point=spectral.ifft(u_hat, self.shape))

    def predicted(self, u_hat: Spectrum) -> Data:
        return super().forward(u_hat)

    def forward(self, u_hat: Spectrum) -> Data:
        return self.factor * jax.jvp(self._function, (self.point,), (spectral.ifft(u_hat, self.shape),))[1]  # type: ignore[no-any-return]

    def wiener(
        self, f: Data, f_hat: Array, weight: Number | Symbol, observed: Data | float = 1.0
    ) -> Spectrum:
        """The same objective as for a linear operator, by Gauss and Newton with a line search."""
        diagonal = spectral.laplacian(self.point) * weight

        def cost(u_hat: Spectrum) -> Scalar:
            misfit = jnp.sum(observed * spectral.abs2(self.predicted(u_hat) - f))
            return misfit + spectral.mean(diagonal * spectral.abs2(u_hat), self.shape)

        def improved(u_hat: Spectrum, _: None) -> tuple[Spectrum, None]:
            near = self.linearised(u_hat)
            slope = near.adjoint(observed * (f - self.predicted(u_hat))) - spectral.times(diagonal, u_hat)
            change = jnp.nan_to_num(near.resolve(slope, 1.0, diagonal, observed))
            lengths = jnp.asarray(_LENGTHS, diagonal.dtype)
            length = _least(lambda x: cost(u_hat + spectral.times(x, change)), lengths)
            return u_hat + spectral.times(length, change), None

        return lax.scan(improved, spectral.fft(self.point), length=_ROUNDS)[0]
