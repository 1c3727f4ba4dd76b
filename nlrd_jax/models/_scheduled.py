"""What the learned models share: parameters for each step, and their response to noise and blur."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.banks import mix
from nlrd_jax.core.model import Model, Parameter, Traits, parameter
from nlrd_jax.core.state import Problem, State

# Outside the noise levels seen in training, the response is held at the nearest.
_NOISE_RANGE = (0.25, 60.0)


def conditions(problem: Problem) -> Array:
    """The logarithms of the noise level and of the kernel's mean power, each scaled to about ±1."""
    noise = jnp.log(jnp.clip(problem.noise, *_NOISE_RANGE) / 4) / 2
    return jnp.stack([noise, jnp.log(jnp.maximum(problem.operator.mean_power, 1e-3) / 0.05) / 2])


class Scheduled(Model):
    """A model whose array parameters have one row for each step. Later steps repeat the last row.

    Attributes:
        damping: The share of the diffusion's bound that each step takes implicitly.
        momentum: How far each step extrapolates.
        wiener: The weight of the gradient penalty in the Wiener estimate from which `u` starts.
        wiener_response: How its logarithm moves with each of the two `conditions`.
        refills: See `Diffusion`.
    """

    _per_step_by_default: ClassVar[bool] = True

    damping: Parameter = parameter(per_pixel=False)
    momentum: Parameter = parameter(low=-1.0, high=1.0, per_pixel=False)
    wiener: Parameter = parameter(0.02, per_step=False, per_pixel=False)
    wiener_response: Parameter = parameter(low=-jnp.inf, scale=0.5, per_step=False)
    refills: int = 2

    @property
    def traits(self) -> Traits:
        return super().traits._replace(expects_unit_gain=True, is_differential=False)

    def start(self, problem: Problem) -> State:
        """A Wiener estimate, with the `conditions` as its memory."""
        return self._wiener_start(problem, conditions(problem))

    def _wiener_start(self, problem: Problem, known: Array, power: Array | float = 1.0) -> State:
        weight = self.wiener * jnp.exp(mix(self.wiener_response, known)) * (problem.noise / 4) ** 2
        u_hat = problem.wiener(weight * power)
        u = spectral.ifft(u_hat, problem.f.shape)
        filled = None if problem.data.is_uniform or problem.general is not None else problem.f
        return State(u, problem.f, u_hat, jnp.zeros((), jnp.int32), known, anchor=u_hat, filled=filled)
