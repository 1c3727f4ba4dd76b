"""Nonlinear fractional diffusion (Guo et al. 2019)."""

import jax.numpy as jnp
from jax import Array

from nlrd_jax._numerics import powers, spectral
from nlrd_jax.core.model import Parameter, parameter
from nlrd_jax.core.state import Problem, State
from nlrd_jax.models.bai_feng import BaiFeng


class NFD(BaiFeng):
    """`u_t = -(∇^α)'(c ∇^α u) - λ K'(K u - f)`, with `c = (|u| / M)^γ / (1 + k1 |∇^α u|^β)`."""

    lam: Parameter = parameter(5.0)
    alpha: Parameter = parameter(1.1, high=2.0)
    k1: Parameter = parameter(0.2)
    gamma: Parameter = parameter(0.3)
    beta: Parameter = parameter(1.0)

    def diffusivity(self, problem: Problem, state: State) -> Array:
        level = jnp.minimum(powers.gray_level(state.u, problem.peak, self.gamma), 1)
        texture = spectral.fractional_energy(state.u_hat, self.alpha, state.u.shape, spacing=problem.spacing)
        return level * powers.edge_detector(texture, self.k1, self.beta)
