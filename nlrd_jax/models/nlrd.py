"""The coupled system of Li, Guo, Shao and Wu (arXiv:2407.04347)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from nlrd_jax._numerics import powers, spectral, stencils
from nlrd_jax._numerics.shapes import Spacing
from nlrd_jax.core import _schemes
from nlrd_jax.core.model import Model, Parameter, check_count, parameter
from nlrd_jax.core.state import Diffusion, Problem, State


def coupling(u_level: Array, v: Array, peak: Array, gamma: Parameter, lam1: Parameter) -> Array:
    """The diffusivity `a` of `v`, given `u_level = (|u| / M) ** mu`."""
    return lam1 * u_level + (1 - lam1) * powers.gray_level(v, peak, gamma)


def large_v_step(a: Array, v: Array, tau: Parameter, spacing: Spacing = None) -> Array:
    """One stabilised step of `v_t = div(a ∇v)`. Capping `a` at 2 makes it stable for every `tau`."""
    tau, shares = _schemes.largest_and_shares(tau)
    change = stencils.diffuse(jnp.minimum(a, 2), v, spacing)
    change = spectral.filtered(change, 1 / (1 / tau + spectral.laplacian(v, spacing)))
    return v + (change if shares is None else shares * change)


class NLRD(Model):
    """The paper's nonlinear nonlocal reaction-diffusion system, in 1, 2 or 3 dimensions.

        u_t = div(c ∇u) - λ K'(K u - f)     c = (|v| / M)^γ / (1 + k1 |∇^α u|^β)
        v_t = div(a ∇v)                     a = λ1 (|u| / M)^μ + (1 - λ1) (|v| / M)^γ

    `u`, `v` and `f` share one shape, and any parameter may be a map of it. The defaults are the published
    constants, which are meant for intensities of 0-255 and noise of about 3.

    Attributes:
        alpha: The order α of the fractional gradient that detects texture.
        beta: How sharply diffusion falls with texture.
        gamma: How sharply diffusion falls in the dark.
        mu: The exponent with which `u` drives `v`.
        lam1: The share λ1 of `u` in the diffusivity of `v`.
        k1: The sensitivity of the texture detector.
        v_substeps: The number of explicit steps that `v` takes for each of `u`. None is 2, or 3 in a
            volume: enough at `tau = 0.5`. The schemes for large steps do not use it.
    """

    alpha: Parameter = parameter(0.9, high=1.0)
    beta: Parameter = parameter(1.0)
    gamma: Parameter = parameter(1.0)
    mu: Parameter = parameter(0.4)
    lam1: Parameter = parameter(0.9, high=1.0)
    k1: Parameter = parameter(1.0)
    v_substeps: int | None = None
    scheme: str = "semi-implicit"

    learned: ClassVar[tuple[str, ...] | None] = ("lam", "beta", "alpha", "gamma")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.v_substeps is not None:
            check_count("v_substeps", self.v_substeps)

    def _substeps(self, ndim: int) -> int | None:
        if self.scheme not in ("explicit", "semi-implicit"):
            return None
        return self.v_substeps or max(2, ndim)

    def _advance_v(self, problem: Problem, state: State) -> Array:
        v, peak, spacing = state.v, problem.peak, problem.spacing
        u_level = powers.gray_level(state.u, peak, self.mu)
        substeps = self._substeps(v.ndim)
        if substeps is None:
            return large_v_step(coupling(u_level, v, peak, self.gamma, self.lam1), v, self.tau, spacing)
        tau, shares = _schemes.largest_and_shares(self.tau)
        limit = 1 / (2 * stencils.inverse_squares(v.ndim, spacing))
        for _ in range(substeps):
            # u can overshoot M, which would push a past the limit of an explicit step.
            a = coupling(u_level, v, peak, self.gamma, self.lam1)
            change = stencils.diffuse(jnp.minimum(tau / substeps * a, limit), v, spacing)
            v = v + (change if shares is None else shares * change)
        return v

    def diffusion(self, problem: Problem, state: State) -> Diffusion:
        v = self._advance_v(problem, state)
        texture = spectral.fractional_energy(state.u_hat, self.alpha, v.shape, spacing=problem.spacing)
        c = powers.gray_level(v, problem.peak, self.gamma) * powers.edge_detector(texture, self.k1, self.beta)
        return Diffusion(
            lambda x: stencils.diffuse(c, x, problem.spacing),
            spectral.laplacian(v, problem.spacing),
            self.weight(problem),
            self.tau,
            c,
            damping=0.5,
            v=v,
        )

    def time_step_limit(self, problem: Problem, state: State) -> Array:
        substeps, ndim = self._substeps(state.u.ndim), state.u.ndim
        if substeps is None:
            return super().time_step_limit(problem, state)
        # Past the linear limit a checkerboard grows only until it has lowered c enough to stop itself.
        # That is tolerated while it stays under half the noise, or 1% of M, and well under M itself.
        amplitude = jnp.clip(problem.noise / 2, problem.peak / 100, problem.peak / 5)
        squares = stencils.inverse_squares(ndim, problem.spacing)
        c = powers.edge_detector(
            ndim * (squares / ndim) ** self.alpha * (2 * amplitude) ** 2, self.k1, self.beta
        )
        stiffness = jnp.where(jnp.any(problem.f != 0), c.max(), 0) * spectral.laplacian(
            state.u, problem.spacing
        )
        terms = Diffusion(jnp.zeros_like, stiffness, self.weight(problem), self.tau)
        return jnp.minimum(_schemes.limit_of(self.scheme, 1, terms, problem), substeps / (2 * squares))
