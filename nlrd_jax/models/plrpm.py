"""Perona-Malik regularised by the p-Laplacian (Guidotti, Kim and Lambers 2013)."""

from jax import Array

from nlrd_jax._numerics import stencils
from nlrd_jax.core.model import Parameter, parameter
from nlrd_jax.core.state import Problem, State
from nlrd_jax.models.perona_malik import PeronaMalik


class PLRPM(PeronaMalik):
    """`u_t = div(c ∇u) - λ K'(K u - f)`, with `c = (1 / (1 + k1 |∇u|²) + δ (1 + |∇u|²)^(p/2 - 1)) / (1 + δ)`.

    The 1 under the power keeps `|∇u|^(p - 2)` finite on flat areas, and dividing by `1 + δ` keeps `c` at
    most 1.
    """

    lam: Parameter = parameter(5.0)
    k1: Parameter = parameter(0.02)
    delta: Parameter = parameter(0.5)
    p: Parameter = parameter(1.5, low=1.0, high=2.0)

    def diffusivity(self, problem: Problem, state: State) -> Array:
        p_laplacian = (1 + stencils.gradient_energy(state.u, problem.spacing)) ** (self.p / 2 - 1)
        return (super().diffusivity(problem, state) + self.delta * p_laplacian) / (1 + self.delta)
