"""Diffusion of light that stays positive and can concentrate: the `light` preset."""

from typing import ClassVar

import jax.numpy as jnp

from nlrd_jax._numerics import powers, spectral, stencils
from nlrd_jax.core.model import Model, Parameter, parameter
from nlrd_jax.core.state import Diffusion, Problem, State


class Light(Model):
    """`u_t = u (div(c ∇u) - λ K'((K u - f) σ² / s²))`, with 0 as darkness, in 1, 2 or 3 dimensions.

    `s` is the noise at each pixel and `σ` the typical one. Light moves in proportion to itself, as in the
    method of Richardson and Lucy, so dark stays dark and points grow sharp. Steps have Nesterov's momentum,
    on the logarithm of `u`.

        c = gain (σ / M)^gamma / (1 + k1 |∇u / σ|^beta)

    Attributes:
        patience: The number of steps over which the momentum builds up.
        momentum: Its greatest value.
    """

    lam: Parameter = parameter(1.0)
    tau: Parameter = parameter(1.0)
    gain: Parameter = parameter(1.0)
    gamma: Parameter = parameter(0.7)
    k1: Parameter = parameter(1.0)
    beta: Parameter = parameter(1.0)
    patience: Parameter = parameter(3.0)
    momentum: Parameter = parameter(0.97, high=1.0)
    steps: int = 100
    scheme: str = "multiplicative"

    learned: ClassVar[tuple[str, ...] | None] = ("gain", "gamma", "k1", "beta", "patience", "momentum")

    def start(self, problem: Problem) -> State:
        u = jnp.maximum(problem.f, 0) + problem.noise
        return super().start(problem).with_u(u)._replace(memory=u)

    def diffusion(self, problem: Problem, state: State) -> Diffusion:
        energy = stencils.gradient_energy(state.u, problem.spacing) / problem.noise**2
        edges = powers.edge_detector(energy, self.k1, self.beta)
        c = self.gain * (problem.noise / problem.peak) ** self.gamma * edges
        stiffness = spectral.laplacian(c, problem.spacing)
        return Diffusion(lambda x: stencils.diffuse(c, x, problem.spacing), stiffness, self.lam, self.tau, c)

    def finish(self, problem: Problem, state: State) -> State:
        dark = 1e-3 * problem.noise
        u, done = jnp.maximum(state.u, dark), (state.steps - 1).astype(state.u.dtype)
        momentum = self.momentum * done / (done + self.patience)
        ahead = u * jnp.exp(momentum * jnp.clip(jnp.log(u / state.memory), -1, 0.3))
        return state.with_u(jnp.where(state.steps < self.steps, ahead, u))._replace(memory=u)
