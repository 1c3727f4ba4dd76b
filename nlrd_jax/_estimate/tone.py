"""Choosing a scene's tone curve, from its pixels and from what its file says."""

import dataclasses
import math

import numpy as np

from nlrd_jax._capture.record import Capture
from nlrd_jax._capture.tone_curves import ToneCurve
from nlrd_jax._estimate import tone_classifier
from nlrd_jax._estimate.calibration import calibrate
from nlrd_jax._estimate.request import Request
from nlrd_jax._estimate.statistics import Survey
from nlrd_jax.physics._blurs import sharpest
from nlrd_jax.physics._noise import Noise
from nlrd_jax.physics._operator import Operator

# The log odds of a curve before the pixels are seen: for any picture, and for one that names its camera.
UNKNOWN, CAMERA = -2.5, 2.5
CHOICES = {"auto": UNKNOWN, "linear": -math.inf, "srgb": math.inf}


def curve_odds(choice: str) -> float:
    if not isinstance(choice, str) or choice not in CHOICES:
        raise ValueError(f"unknown tone curve {choice!r}; choose from {', '.join(CHOICES)}")
    return CHOICES[choice]


def noise_of_light(noise: Noise, white: float) -> Noise:
    """The noise that an even level of it becomes when sRGB is undone. One with a gain is of light already."""
    return noise if noise.gain else Noise(noise.read / 6, 4.4 * noise.read**2 / white, 0.016 * white)


def _may_be_photograph(request: Request, found: Survey, operator: Operator) -> bool:
    low, high = found.low.min(), found.high.max()
    is_blurred = operator.is_local and len(operator.extent) == 2 and sharpest(operator.blurs).size > 1
    # A map of the focus is learned for the encoded values.
    is_blurred &= not operator.has_focus
    counts_photons = any(noise.gain for noise in request.noise or ())
    return is_blurred and len(found.low) in (1, 3) and -0.1 * high < low < high and not counts_photons


def _is_encoded(request: Request, found: Survey, operator: Operator) -> bool:
    odds, high = request.curve_odds, float(found.high.max())
    if not math.isfinite(odds) or not _may_be_photograph(request, found, operator):
        return odds == math.inf and high > 0
    samples = [sample.values / high for sample in found.samples]
    return tone_classifier.log_odds(samples, sharpest(operator.blurs), odds) > 0


def _as_light(request: Request, found: Survey) -> tuple[Request, Survey]:
    high = float(found.high.max())
    # Away from black the curve is a power, so a white that is somewhat off matters little.
    curve = ToneCurve("srgb", float(request.data_range or (255 if 32 < high <= 255 else high)))
    noise = request.noise and tuple(noise_of_light(x, curve.white) for x in request.noise)
    light = dataclasses.replace(
        found,
        low=curve.decode(found.low),
        top=[dict(zip(curve.decode(np.array(list(x))).tolist(), x.values(), strict=True)) for x in found.top],
        samples=[sample._replace(values=curve.decode(sample.values)) for sample in found.samples],
    )
    return dataclasses.replace(request, tone_curve=curve, noise=noise, curve_odds=-math.inf), light


def calibrate_with_curve(request: Request, found: Survey) -> tuple[Capture, Survey]:
    """`calibrate`, with the tone curve chosen first, and the survey in terms of light."""
    if _is_encoded(request, found, request.operator):
        decoded, light = _as_light(request, found)
        capture = calibrate(decoded, light)
        # A kernel that is too wide can pass for a curve, and a curve means nothing without a blur.
        if capture.contradicted is None or _is_encoded(request, found, capture.operator):
            return capture, light
    return calibrate(request, found), found
