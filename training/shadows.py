"""Photographs with their tone curve undone. Encoding them again magnifies any error in the shadows."""

import numpy as np
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax import kernels
from nlrd_jax._capture.tone_curves import ToneCurve
from nlrd_jax._estimate.tone import linear_noise
from training.captures import Capture, stated_wrongly, transfer
from training.correlation import correlated, filtered, gaussian_response
from training.degradations import log_uniform, some_blur, turned_gray

SRGB = ToneCurve("srgb")


def _shaded(picture, rng):
    """The stored values of a sharp scene, some of which lies in shade."""
    gray = turned_gray(picture, rng)
    if rng.uniform() < 0.4:
        # A picture of many pixels has little detail in each.
        gray = ndimage.zoom(gray, rng.uniform(1.5, 4), order=3)[: len(gray), : len(gray)]
    gray = (gray.mean() + log_uniform(rng, 0.7, 1.4) * (gray - gray.mean())).clip(0, 255)
    if rng.uniform() < 0.3:
        return gray
    field = filtered(rng.standard_normal(gray.shape), gaussian_response(log_uniform(rng, 5, 20), gray.shape))
    shade = ndimage.gaussian_filter(
        1.0 * (field > np.quantile(field, rng.uniform(0.2, 0.7))), 0.6, mode="wrap"
    )
    dark = rng.uniform(8, 70) + rng.uniform(0, 0.4) * (gray - gray.mean())
    lit = gray - gray.mean() + max(gray.mean(), rng.uniform(110, 220))
    return (shade * dark + (1 - shade) * lit).clip(2, 255)


def in_linear_light(picture, rng):
    """A capture of `(side, side, 3)`, and whether its kernel is only an estimate."""
    light, kind, is_found = SRGB.decode(_shaded(picture, rng)), rng.uniform(), rng.uniform() < 0.7
    kernel = kernels.disk(rng.uniform(2, 11)) if kind < 0.55 else some_blur(rng)
    kernel, actual = stated_wrongly(kernel, rng) if is_found else (kernel, kernel)
    # A camera's own curve is not quite that of sRGB.
    power = rng.uniform(0.9, 1.3) if is_found else 1
    blurred = filtered(light, transfer(actual, light.shape))
    clean, blurred = (255 * (x.clip(0) / 255) ** power for x in (light, blurred))

    sigma, grain = (
        log_uniform(rng, 0.5, 4),
        gaussian_response(rng.choice([0, rng.uniform(0, 1.2)]), light.shape),
    )
    stored = SRGB.encode(blurred) + correlated(sigma * rng.standard_normal(light.shape), grain)
    observed = SRGB.decode(stored.round().clip(0, 255))
    misfit = blurred - filtered(clean, transfer(kernel, light.shape)) if is_found else 0 * light
    curve = linear_noise(nlrd.Noise(sigma), 255)
    shot = Capture(
        observed[None], clean[None], kernel, (observed - blurred)[None], misfit[None], curve, False
    )
    return shot, is_found
