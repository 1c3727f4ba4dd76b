"""Quadratic regularisation (Tikhonov and Arsenin 1977)."""

import jax.numpy as jnp
from jax import Array

from nlrd_jax.core.model import Model
from nlrd_jax.core.state import Problem, State


class Tikhonov(Model):
    """`u_t = Δu - λ K'(K u - f)`, whose steady state is a Wiener filter."""

    def diffusivity(self, problem: Problem, state: State) -> Array:
        return jnp.ones_like(state.u)
