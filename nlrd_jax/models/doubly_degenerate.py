"""The doubly degenerate model (Zhou et al. 2015)."""

import jax.numpy as jnp
from jax import Array

from nlrd_jax._numerics import powers, stencils
from nlrd_jax.core.model import Model, Parameter, parameter
from nlrd_jax.core.state import Problem, State


class DoublyDegenerate(Model):
    """`u_t = div(c ∇u) - λ K'(K u - f)`, with `c = (|u| / M)^γ / (1 + k1 |∇u|^β)`."""

    lam: Parameter = parameter(5.0)
    gamma: Parameter = parameter(0.3)
    beta: Parameter = parameter(1.0)
    k1: Parameter = parameter(0.2)

    def diffusivity(self, problem: Problem, state: State) -> Array:
        level = jnp.minimum(powers.gray_level(state.u, problem.peak, self.gamma), 1)
        return level * powers.edge_detector(
            stencils.gradient_energy(state.u, problem.spacing), self.k1, self.beta
        )
