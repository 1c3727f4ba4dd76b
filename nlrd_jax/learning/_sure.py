"""Stein's unbiased estimate of the error (SURE), which needs one observation and white noise."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nlrd_jax._apply.observation import Observation, observe
from nlrd_jax._apply.selection import PlaneModels, groups_for
from nlrd_jax._apply.solving import solve_planes
from nlrd_jax._capture.record import Capture
from nlrd_jax._estimate.noise import estimator
from nlrd_jax._numerics import spectral, wiener
from nlrd_jax._numerics.shapes import AnyArray, Bands, Field, Scalar
from nlrd_jax.core._problems import Measurement
from nlrd_jax.core.model import Model
from nlrd_jax.physics._borders import corner, padded
from nlrd_jax.physics._noise import varies
from nlrd_jax.physics._operator import on_data_grid
from nlrd_jax.physics._spectra import is_white


def white_shares(model: Model, raw: Bands, capture: Capture, is_stated: bool) -> list[np.ndarray]:
    """For each group's planes, the noise as a share of its level, which may allow for other errors too.

    Raises:
        ValueError: If the noise is correlated.
    """
    shares, shape = [], raw.shape[1:]
    for bands, own in groups_for(model, capture):
        planes = observe(
            model, raw[bands], None, own, own.operator.placed(corner(shape, shape), shape)
        ).planes
        kernel = np.asarray(on_data_grid(own.operator)) if own.operator.is_local else None
        values = [np.where(True if x.mask is None else x.mask, x.f, np.nan).astype(float) for x in planes]
        noises = [estimator.estimate([f], kernel).noise for f in values]
        if own.operator.is_local and not is_white(noises[0].spectrum):
            raise ValueError(
                "its noise is correlated, and SURE needs white noise; learn from two shots of each scene, "
                "with Shots or --shots, or give clean images"
            )
        is_known = is_stated or any(map(varies, own.noise))
        found = [
            1 if is_known else np.sqrt(noise.variance(np.nanmean(f))) / x.noise
            for noise, f, x in zip(noises, values, planes, strict=True)
        ]
        shares.append(np.array(found, np.float32))
    return shares


def _risk(plane: Measurement, restored: Field, probe: Field, response: Field, scored: Array) -> Scalar:
    """A plane's squared error, at the frequencies that the blur lets through.

    Plain SURE measures the error of `K u`, which is blind to amplified noise. Here that error is first
    passed through a regularised inverse of `K`. `probe` has the noise's variance at each pixel.
    """
    if not plane.operator.is_convolution:
        raise ValueError("the loss 'sure' needs a plain blur; give this operator clean images, and use 'mse'")
    f = jnp.asarray(plane.f)
    mask = scored if plane.mask is None else scored & plane.mask
    otf = spectral.transfer_function(jnp.asarray(plane.operator.blurs[0]), f.shape)
    inverse = wiener.inverse(otf, wiener.usual_weight(plane.noise / 4), f)

    def unblurred(x: Field) -> Field:
        return spectral.filtered(jnp.where(mask, x, 0), inverse)

    misfit = jnp.sum(unblurred(spectral.filtered(restored, otf) - f) ** 2)
    divergence = jnp.sum(unblurred(probe) * unblurred(spectral.filtered(response, otf)))
    noise_alone = jnp.sum(jnp.where(mask, probe, 0) ** 2) * spectral.mean(spectral.abs2(inverse), f.shape)
    return (misfit + 2 * divergence - noise_alone) / jnp.maximum(jnp.sum(mask), 1)


def estimate(
    models: PlaneModels,
    observation: Observation,
    restored: Array,
    scored: AnyArray,
    white: AnyArray,
    seed: AnyArray | np.integer,
) -> Scalar:
    """The sum over the planes. The divergence is estimated with one random probe (Ramani et al. 2008)."""
    planes, count, nudge = observation.planes, len(observation.leading), 0.1
    signs = jax.random.rademacher(jax.random.key(seed), restored.shape, restored.dtype)
    probes = [
        sign * share * (plane.noise if plane.local_noise is None else plane.local_noise)
        for sign, share, plane in zip(signs, white, planes, strict=True)
    ]
    nudged = tuple(
        plane._replace(f=plane.f + nudge * probe) for plane, probe in zip(planes, probes, strict=True)
    )
    again = solve_planes(
        models, dataclasses.replace(observation, leading=nudged[:count], steered=nudged[count:])
    )
    responses = (jnp.stack([solution.u for solution in again]) - restored) / nudge
    used = [padded(jnp.any(scored, 0), restored.shape[1:], False)] * len(planes)
    return jnp.sum(jnp.stack(list(map(_risk, planes, restored, probes, responses, used))))
