"""Edge-stopping diffusion (Perona and Malik 1990)."""

from jax import Array

from nlrd_jax._numerics import stencils
from nlrd_jax.core.model import Model, Parameter, parameter
from nlrd_jax.core.state import Problem, State


class PeronaMalik(Model):
    """`u_t = div(∇u / (1 + k1 |∇u|²)) - λ K'(K u - f)`."""

    k1: Parameter = parameter(0.002)

    def diffusivity(self, problem: Problem, state: State) -> Array:
        return 1 / (1 + self.k1 * stencils.gradient_energy(state.u, problem.spacing))
