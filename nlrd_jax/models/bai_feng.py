"""Fractional-order edge-stopping diffusion (Bai and Feng 2007)."""

from jax import Array

from nlrd_jax._numerics import spectral
from nlrd_jax.core.model import Model, Parameter, parameter
from nlrd_jax.core.state import Diffusion, Problem, State


class BaiFeng(Model):
    """`u_t = -(∇^α)'(c ∇^α u) - λ K'(K u - f)`, with `c = 1 / (1 + k1 |∇^α u|²)` and `α` from 1 to 2."""

    alpha: Parameter = parameter(1.2, low=1.0, high=2.0)
    k1: Parameter = parameter(0.002)

    def diffusivity(self, problem: Problem, state: State) -> Array:
        texture = spectral.fractional_energy(state.u_hat, self.alpha, state.u.shape, spacing=problem.spacing)
        return 1 / (1 + self.k1 * texture)

    def diffusion(self, problem: Problem, state: State) -> Diffusion:
        c = self.diffusivity(problem, state)
        return Diffusion(
            lambda x: spectral.fractional_diffuse(c, x, self.alpha, problem.spacing),
            spectral.fractional_laplacian(state.u, self.alpha, problem.spacing),
            self.weight(problem),
            self.tau,
            c,
        )
