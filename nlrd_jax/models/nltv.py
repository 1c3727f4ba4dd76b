"""Nonlocal total variation (Gilboa and Osher 2009; Zhang, Burger, Bresson and Osher 2010)."""

import jax.numpy as jnp
from jax import lax

from nlrd_jax.core.model import Parameter, parameter
from nlrd_jax.core.state import Diffusion, Problem, State
from nlrd_jax.models._nonlocal import Nonlocal


class NLTV(Nonlocal):
    """The gradient flow of `ε Σ √(|∇_w u|² + ε²) + λ/2 ‖K u - f‖²`.

    Attributes:
        epsilon: The nonlocal gradient below which the penalty turns quadratic.
    """

    lam: Parameter = parameter(2.0)
    epsilon: Parameter = parameter(2.0)

    def diffusion(self, problem: Problem, state: State) -> Diffusion:
        graph = state.memory
        c = lax.rsqrt(1 + graph.energy(state.u) / jnp.ravel(self.epsilon) ** 2)
        bound = jnp.full((), 2, c.dtype)
        return Diffusion(
            lambda x: graph.diffuse(c, x),
            bound,
            self.weight(problem),
            self.tau,
            c.reshape(state.u.shape),
            0.5,
        )
