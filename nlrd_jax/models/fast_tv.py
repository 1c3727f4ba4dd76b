"""Total variation by alternating minimisation (Huang, Ng and Wen 2008)."""

import jax.numpy as jnp
from jax import Array, lax

from nlrd_jax._numerics import spectral, stencils
from nlrd_jax.core.model import Model, Parameter, parameter
from nlrd_jax.core.state import Diffusion, Problem, State


class FastTV(Model):
    """Minimises `λ/2 ‖K w - f‖² + ‖w - u‖² / (2 τ) + TV(u)`, over `w` and `u` in turn.

    The first half is a step with no diffusion. The second is TV denoising by Chambolle's projection.

    Attributes:
        projections: Iterations of the projection in each step. It resumes from the previous step's.
    """

    lam: Parameter = parameter(2.0)
    tau: Parameter = parameter(3.0)
    projections: int = 5

    def start(self, problem: Problem) -> State:
        return super().start(problem)._replace(memory=[jnp.zeros_like(problem.f)] * problem.f.ndim)

    def diffusion(self, problem: Problem, state: State) -> Diffusion:
        return Diffusion(jnp.zeros_like, jnp.zeros((), state.u.real.dtype), self.weight(problem), self.tau)

    def finish(self, problem: Problem, state: State) -> State:
        spacing, largest = problem.spacing, jnp.max(self.tau)
        rate = 1 / (4 * stencils.inverse_squares(state.u.ndim, spacing))

        def project(dual: list[Array], _: None) -> tuple[list[Array], None]:
            slopes = stencils.gradient(stencils.divergence(dual, spacing) - state.u / largest, spacing)
            size = jnp.sqrt(sum(map(spectral.abs2, slopes)) + 1e-12)
            return [
                (p + rate * slope) / (1 + rate * size) for p, slope in zip(dual, slopes, strict=True)
            ], None

        dual, _ = lax.scan(project, state.memory, length=self.projections)
        return state.with_u(state.u - self.tau * stencils.divergence(dual, spacing))._replace(memory=dual)
