"""Total variation (Rudin, Osher and Fatemi 1992)."""

from jax import Array, lax

from nlrd_jax._numerics import stencils
from nlrd_jax.core.model import Model, Parameter, parameter
from nlrd_jax.core.state import Problem, State


class TotalVariation(Model):
    """`u_t = div(ε ∇u / √(|∇u|² + ε²)) - λ K'(K u - f)`.

    The factor `ε` keeps the diffusivity at most 1, so the usual weight of the data term is `λ / ε`.

    Attributes:
        epsilon: The gradient below which the penalty turns quadratic.
    """

    lam: Parameter = parameter(3.0)
    epsilon: Parameter = parameter(2.0)

    def diffusivity(self, problem: Problem, state: State) -> Array:
        return lax.rsqrt(1 + stencils.gradient_energy(state.u, problem.spacing) / self.epsilon**2)
