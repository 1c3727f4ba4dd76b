"""What the learned models share: parameters for each step, and their response to noise and blur."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from nlrd_jax.core import spectral
from nlrd_jax.core.model import Model, Parameter, parameter
from nlrd_jax.core.state import Problem, State

# Outside the noise levels seen in training, the response is held at the nearest.
_NOISE_RANGE = (0.25, 60.0)


def conditions(problem: Problem) -> Array:
    """The logarithms of the noise level and of the kernel's mean power, each scaled to about ±1."""
    kernel = spectral.ifft(problem.otf, problem.f.shape)
    noise = jnp.log(jnp.clip(problem.noise, *_NOISE_RANGE) / 4) / 2
    return jnp.stack([noise, jnp.log(jnp.maximum(jnp.sum(kernel**2), 1e-3) / 0.05) / 2])


class Scheduled(Model):
    """A model whose array parameters have one row for each step. Later steps repeat the last row.

    Attributes:
        damping: The share of the diffusion's bound that each step takes implicitly.
        momentum: How far each step extrapolates.
        wiener: The weight of the gradient penalty in the Wiener estimate from which `u` starts.
        wiener_response: How its logarithm moves with each of the two `conditions`.
        refills: See `Diffusion`.
    """

    damping: Parameter = parameter()
    momentum: Parameter = parameter(low=-1.0, high=1.0)
    wiener: Parameter = parameter(0.02)
    wiener_response: Parameter = parameter(low=-jnp.inf, scale=0.5)
    refills: int = 2

    def at(self, index: Array) -> Self:
        """The parameters of one step."""
        row = jnp.minimum(index, len(self.lam) - 1)
        return jax.tree_util.tree_map_with_path(
            lambda path, leaf: leaf if path[0].name.startswith("wiener") else leaf[row], self
        )

    def start(self, problem: Problem) -> State:
        """A Wiener estimate, with the `conditions` as its memory."""
        known = conditions(problem)
        weight = self.wiener * jnp.exp(self.wiener_response @ known) * (problem.noise / 4) ** 2
        normal = spectral.abs2(problem.otf) + weight * spectral.laplacian(problem.f)
        u_hat = jnp.conj(problem.otf) * problem.f_hat / normal
        u = spectral.ifft(u_hat, problem.f.shape)
        filled = None if problem.mask is None else problem.f
        return State(u, problem.f, u_hat, jnp.zeros((), jnp.int32), known, anchor=u_hat, filled=filled)
