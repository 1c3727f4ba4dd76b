"""The paper's system with large stable steps and a learned schedule: the `tuned` preset."""

from typing import Self

import jax.numpy as jnp
import numpy as np

from nlrd_jax._numerics import powers, spectral, stencils
from nlrd_jax._numerics.banks import mix
from nlrd_jax.core.model import Parameter, Traits, parameter
from nlrd_jax.core.state import Diffusion, Problem, State
from nlrd_jax.models._scheduled import Scheduled
from nlrd_jax.models.nlrd import coupling, large_v_step


class ScheduledNLRD(Scheduled):
    """The equations of `NLRD`, with parameters of shape `(steps,)`, in 1, 2 or 3 dimensions.

    Texture is measured in units of the noise, by a one-sided fractional difference, which lies between
    pixels where the fluxes do.

    Attributes:
        response: `(steps, 4, 2)`. How the logarithms of `lam`, `k1`, `beta` and `tau` move with the
            noise level and the kernel's power.
    """

    alpha: Parameter = parameter(high=1.0, per_pixel=True)
    beta: Parameter = parameter(per_pixel=True)
    gamma: Parameter = parameter(per_pixel=True)
    mu: Parameter = parameter(per_pixel=True)
    lam1: Parameter = parameter(high=1.0, per_pixel=True)
    k1: Parameter = parameter(per_pixel=True)
    response: Parameter = parameter(low=-jnp.inf, scale=0.5)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(is_differential=True)

    @classmethod
    def untrained(cls, steps: int = 20) -> Self:
        """A starting point for `fit`."""
        values = {"lam": 5, "tau": 10, "alpha": 0.9, "beta": 1.5, "gamma": 0.1, "mu": 0.4, "lam1": 0.9}
        values |= {"k1": 1, "damping": 0.6, "momentum": 0.1}
        response = np.zeros((steps, 4, 2), np.float32)
        response[:, :2, 0] = (-1.5, 1.0)
        rows = {name: np.full(steps, value, np.float32) for name, value in values.items()}
        return cls(steps=steps, response=response, wiener_response=np.zeros(2, np.float32), **rows)  # type: ignore[arg-type]

    def diffusion(self, problem: Problem, state: State) -> Diffusion:
        now, peak, spacing = self.at(state.steps), problem.peak, problem.spacing
        factors = jnp.exp(mix(now.response, state.memory))
        lam, k1, beta, tau = map(jnp.multiply, (now.lam, now.k1, now.beta, now.tau), factors)
        a = coupling(powers.gray_level(state.u, peak, now.mu), state.v, peak, now.gamma, now.lam1)
        v = large_v_step(a, state.v, tau, spacing)
        texture = spectral.fractional_energy(state.u_hat, now.alpha, v.shape, centred=False, spacing=spacing)
        # The schedule is learned on planes, where the sum has two terms.
        texture *= 2 / v.ndim
        c = powers.gray_level(v, peak, now.gamma) * powers.edge_detector(texture / problem.noise**2, k1, beta)
        return Diffusion(
            lambda x: stencils.diffuse(c, x, spacing),
            spectral.laplacian(v, spacing),
            lam,
            tau,
            c,
            damping=now.damping,
            momentum=now.momentum,
            refills=self.refills,
            v=v,
        )
