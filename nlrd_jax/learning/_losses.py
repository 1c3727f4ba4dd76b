"""The loss of one example."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from nlrd_jax import metrics
from nlrd_jax._apply.observation import to_bands
from nlrd_jax._apply.selection import PlaneModels
from nlrd_jax._apply.solving import solve_planes
from nlrd_jax._numerics import spectral, wiener
from nlrd_jax._numerics.arrays import along_bands
from nlrd_jax._numerics.shapes import Field, Scalar
from nlrd_jax.core._problems import Measurement
from nlrd_jax.core.solution import Status
from nlrd_jax.learning._examples import Example
from nlrd_jax.physics._borders import cropped

Loss = Callable[[Array, Array], Array]

# Each takes `(bands, *space)`.
SUPERVISED: dict[str, Loss] = {
    "mse": metrics.mse,
    "log-mse": lambda restored, clean: jnp.log(metrics.mse(restored, clean) + 1e-3),
    "ssim": lambda restored, clean: 1 - jax.vmap(metrics.ssim)(restored, clean).mean(),
}
NAMES = (*SUPERVISED, "sure")


def _risk(plane: Measurement, restored: Field, probe: Field, response: Field) -> Scalar:
    """Stein's unbiased estimate of a plane's squared error, at the frequencies that the blur lets through.

    Plain SURE measures the error of `K u`, which is blind to amplified noise. Here that error is first
    passed through a regularised inverse of `K`. `probe` has the noise's variance at each pixel.
    """
    if not plane.operator.is_convolution:
        raise ValueError("the loss 'sure' needs a plain blur; give this operator clean images, and use 'mse'")
    f = jnp.asarray(plane.f)
    mask = jnp.ones(f.shape, bool) if plane.mask is None else plane.mask
    otf = spectral.transfer_function(jnp.asarray(plane.operator.blurs[0]), f.shape)
    inverse = wiener.inverse(otf, wiener.usual_weight(plane.noise / 4), f)

    def unblurred(x: Field) -> Field:
        return spectral.filtered(jnp.where(mask, x, 0), inverse)

    misfit = jnp.sum(unblurred(spectral.filtered(restored, otf) - f) ** 2)
    divergence = jnp.sum(unblurred(probe) * unblurred(spectral.filtered(response, otf)))
    noise_alone = jnp.mean(probe**2, where=mask) * spectral.mean(spectral.abs2(inverse), f.shape)
    return (misfit + 2 * divergence) / jnp.maximum(jnp.sum(mask), 1) - noise_alone


def _sure(models: PlaneModels, example: Example, restored: Array) -> Scalar:
    """The divergence is estimated with one random probe."""
    observation, nudge = example.observation, 0.1
    planes, count = observation.planes, len(observation.leading)
    signs = jax.random.rademacher(jax.random.key(example.seed), restored.shape, restored.dtype)
    probes = [
        sign * white * (plane.noise if plane.local_noise is None else plane.local_noise)
        for sign, white, plane in zip(signs, example.white, planes, strict=True)
    ]
    nudged = tuple(
        plane._replace(f=plane.f + nudge * probe) for plane, probe in zip(planes, probes, strict=True)
    )
    again = solve_planes(
        models, dataclasses.replace(observation, leading=nudged[:count], steered=nudged[count:])
    )
    responses = (jnp.stack([solution.u for solution in again]) - restored) / nudge
    return jnp.sum(jnp.stack(list(map(_risk, planes, restored, probes, responses))))


def example_loss(loss: str | Loss, models: PlaneModels, example: Example) -> Scalar:
    """The loss on one example; NaN if a solve is unstable."""
    solutions = solve_planes(models, example.observation)
    planes = jnp.stack([solution.u for solution in solutions])
    if loss == "sure":
        value = _sure(models, example, planes)
    elif example.clean is None:
        raise ValueError("a pair has no clean image; give it one, or train without with loss='sure'")
    else:
        clean = jnp.asarray(example.clean)
        gray = to_bands(
            planes, example.observation.units, example.observation.highlights, example.observation.points
        )
        restored = (
            cropped(jnp.maximum(gray, along_bands(example.floor, gray)), clean.shape[1:]) * example.weights
        )
        restored = jnp.where(example.scored, restored, clean)
        if isinstance(loss, str):
            value = SUPERVISED[loss](restored, clean)
        else:
            value = loss(restored[0], clean[0]) if len(clean) == 1 else loss(restored, clean)
    if jnp.ndim(value) != 0:
        raise ValueError(f"the loss has shape {jnp.shape(value)}; reduce it to one number")
    unstable = jnp.stack([solution.status == int(Status.UNSTABLE) for solution in solutions]).any()
    return jnp.where(unstable, jnp.nan, value)
