"""The loss of one example."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from nlrd_jax import metrics
from nlrd_jax.core import spectral
from nlrd_jax.core.fill import wiener_denominator
from nlrd_jax.core.model import Model
from nlrd_jax.core.solution import Solution, Status
from nlrd_jax.core.solver import solve
from nlrd_jax.learning.examples import Example

Loss = Callable[[Array, Array], Array]

SUPERVISED: dict[str, Loss] = {
    "mse": metrics.mse,
    "log-mse": lambda restored, clean: jnp.log(metrics.mse(restored, clean) + 1e-3),
    "ssim": lambda restored, clean: 1 - metrics.ssim(restored, clean),
}
NAMES = (*SUPERVISED, "sure")


def _solved(model: Model, example: Example, observed: Array) -> Solution:
    return solve(model, observed, example.kernel, mask=example.mask, noise=example.noise)


def _sure(model: Model, example: Example, restored: Array) -> Array:
    """Stein's unbiased estimate of the squared error, at the frequencies that the blur lets through.

    Plain SURE measures the error of `K u`, which is blind to amplified noise. Here that error is first
    passed through a regularised inverse of `K`. The divergence is estimated with one random probe.
    """
    f, sigma = example.observed, example.noise
    mask = jnp.ones_like(f) if example.mask is None else example.mask.astype(f.dtype)
    otf = spectral.transfer_function(example.kernel, f.shape)
    inverse = jnp.conj(otf) / wiener_denominator(otf, sigma / 4, f)
    probe = jax.random.rademacher(jax.random.key(example.seed), f.shape, f.dtype)
    nudge = 0.1 * sigma
    response = (_solved(model, example, f + nudge * probe).u - restored) / nudge

    def unblurred(x: Array) -> Array:
        return spectral.filtered(jnp.where(mask > 0, x, 0), inverse)

    misfit = jnp.sum(unblurred(spectral.filtered(restored, otf) - f) ** 2)
    divergence = jnp.sum(unblurred(probe) * unblurred(spectral.filtered(response, otf)))
    noise_alone = jnp.sum(spectral.ifft(inverse, f.shape) ** 2)
    return (misfit + 2 * sigma**2 * divergence) / jnp.maximum(jnp.sum(mask), 1) - sigma**2 * noise_alone


def example_loss(loss: str | Loss, model: Model, example: Example) -> Array:
    """The loss of `model` on one example; NaN if the solve is unstable."""
    solution = _solved(model, example, example.observed)
    if loss == "sure":
        value = _sure(model, example, solution.u)
    elif example.clean is None:
        raise ValueError("a pair has no clean image; give it one, or train without with loss='sure'")
    else:
        window = tuple(slice(n) for n in example.clean.shape)
        restored, clean = solution.u[window], example.clean
        if example.mask is not None:
            clean = jnp.where(example.mask[window], clean, jnp.nan_to_num(clean))
            restored = jnp.where(example.mask[window], restored, clean)
        value = (SUPERVISED[loss] if isinstance(loss, str) else loss)(restored, clean)
    if jnp.ndim(value) != 0:
        raise ValueError(f"the loss has shape {jnp.shape(value)}; reduce it to one number")
    return jnp.where(solution.status == int(Status.UNSTABLE), jnp.nan, value)
