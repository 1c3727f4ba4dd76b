"""Nonlocal adaptive biharmonic regularisation (Wen, Vese, Shi, Guo and Sun 2023)."""

import jax.numpy as jnp

from nlrd_jax.core.model import Parameter, parameter
from nlrd_jax.core.state import Diffusion, Problem, State
from nlrd_jax.models._nonlocal import Nonlocal


class NLABH(Nonlocal):
    """`u_t = -Δ_w(a Δ_w u) - λ K'(K u - f)`, with the fixed `a = 1 / (1 + |∇_w f|² / k²)`."""

    lam: Parameter = parameter(2.0)
    k: Parameter = parameter(10.0)

    def diffusion(self, problem: Problem, state: State) -> Diffusion:
        graph = state.memory
        a = 1 / (1 + graph.energy(problem.f).reshape(state.u.shape) / self.k**2)
        bound = jnp.full((), 4, a.dtype)
        return Diffusion(
            lambda x: -graph.diffuse(1.0, a * graph.diffuse(1.0, x)),
            bound,
            self.weight(problem),
            self.tau,
            a,
            0.5,
        )
