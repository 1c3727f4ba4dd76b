"""Diffusion with a fractional Fick's law (Shan et al. 2022)."""

import jax.numpy as jnp
from jax import Array

from nlrd_jax._numerics import powers, spectral
from nlrd_jax._numerics.interpolation import blended
from nlrd_jax.core.model import Model, Parameter, parameter
from nlrd_jax.core.state import Diffusion, Problem, State


class Shan(Model):
    """`u_t = div(c ∇^α u) - λ K'(K u - f)`, with `c = (|G_σ * u| / M)^γ / (1 + k1 |∇^α u|^β)`.

    Both derivatives are centred, so that their half-pixel shifts cannot add up to a drift. The term damps
    only for `α` between 0 and 2. It is not symmetric, so the "implicit" and "fed" schemes do not apply.

    Attributes:
        sigma: The width of the Gaussian `G_σ`.
    """

    lam: Parameter = parameter(5.0)
    alpha: Parameter = parameter(0.98, high=2.0, scale=0.3)
    k1: Parameter = parameter(0.2)
    gamma: Parameter = parameter(0.3)
    beta: Parameter = parameter(1.0)
    sigma: Parameter = parameter(1.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scheme in ("implicit", "fed"):
            raise ValueError(
                f"scheme={self.scheme!r} needs a symmetric operator, unlike Shan's; use 'stabilised'"
            )

    def diffusion(self, problem: Problem, state: State) -> Diffusion:
        shape, spacing = state.u.shape, problem.spacing
        laplacian = spectral.laplacian(state.u, spacing)
        smoothed = blended(
            lambda sigma: spectral.ifft(
                spectral.times(jnp.exp(-(sigma**2) / 2 * laplacian), state.u_hat), shape
            ),
            self.sigma,
        )
        level = jnp.minimum(powers.gray_level(smoothed, problem.peak, self.gamma), 1)
        texture = spectral.fractional_energy(state.u_hat, self.alpha, shape, spacing=spacing)
        c = level * powers.edge_detector(texture, self.k1, self.beta)

        def apply(x: Array) -> Array:
            slopes = spectral.fractional_gradient(spectral.fft(x), self.alpha, shape, spacing=spacing)
            derivatives = spectral.fractional_symbols(1.0, shape, x.dtype, spacing=spacing)
            first, *rest = (d * spectral.fft(c * slope) for d, slope in zip(derivatives, slopes, strict=True))
            return spectral.ifft(sum(rest, first), shape)

        stiffness = (laplacian + spectral.fractional_laplacian(state.u, self.alpha, spacing)) / 2
        return Diffusion(apply, stiffness, self.weight(problem), self.tau, c)
