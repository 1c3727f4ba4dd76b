"""Choosing a scene's tone curve, from its pixels and from what is stated."""

import dataclasses
import math

from nlrd_jax._capture.record import Capture
from nlrd_jax._capture.tone_curves import LINEAR, ToneCurve
from nlrd_jax._estimate import tone_classifier
from nlrd_jax._estimate.calibration import calibrate
from nlrd_jax._estimate.colour import is_subsampled
from nlrd_jax._estimate.request import Request
from nlrd_jax._estimate.statistics import Statistics, gather
from nlrd_jax._numerics.shapes import Bands
from nlrd_jax.physics._blurs import sharpest
from nlrd_jax.physics._noise import Noise
from nlrd_jax.physics._operator import Operator

# The log odds of a curve before the pixels are seen: for any picture, and for one that names its camera.
UNKNOWN, CAMERA = -2.5, 2.5
CHOICES = {"auto": UNKNOWN, "camera": CAMERA, "linear": -math.inf, "srgb": math.inf}


def curve_odds(choice: str) -> float:
    if not isinstance(choice, str) or choice not in CHOICES:
        raise ValueError(f"unknown tone curve {choice!r}; choose from {', '.join(CHOICES)}")
    return CHOICES[choice]


def linear_noise(noise: Noise, white: float) -> Noise:
    """What a constant noise level becomes when sRGB is undone. One with a gain is linear already."""
    if noise.gain:
        return noise
    return Noise(noise.read / 6, 4.4 * noise.read**2 / white, 0.016 * white, noise.spectrum)


def _may_be_photograph(request: Request, found: Statistics, operator: Operator) -> bool:
    low, high = found.low.min(), found.high.max()
    is_blurred = operator.is_local and len(operator.extent) == 2 and sharpest(operator.blurs).size > 1
    # A map of the focus is learned for the encoded values.
    is_blurred &= not operator.has_focus
    counts_photons = any(noise.gain for noise in request.noise or ())
    return is_blurred and len(found.low) in (1, 3) and -0.1 * high < low < high / 2 and not counts_photons


def _is_encoded(request: Request, found: Statistics, operator: Operator) -> bool:
    odds, high = request.curve_odds, float(found.high.max())
    if not math.isfinite(odds) or not _may_be_photograph(request, found, operator):
        return odds == math.inf and high > 0
    samples = [sample.values / high for sample in found.samples]
    return tone_classifier.log_odds(samples, sharpest(operator.blurs), odds) > 0


def srgb(high: float, data_range: float | None = None) -> ToneCurve:
    """The curve for values up to `high`. Away from black it is a power, so its white matters little."""
    usual = next((white for white in (1.0, 255.0, 65535.0) if white / 8 < high <= white), high)
    return ToneCurve("srgb", float(data_range or usual))


def likely_curve(request: Request, scene: Bands) -> ToneCurve:
    """The curve as it seems before outliers are removed. They need then be sought only once."""
    if request.curve_odds == -math.inf or not request.find_defects:
        return LINEAR
    found = gather(dataclasses.replace(request, find_defects=False), scene)
    is_encoded = _is_encoded(request, found, request.operator)
    return srgb(float(found.high.max()), request.data_range) if is_encoded else LINEAR


def _calibrated(request: Request, found: Statistics) -> Capture:
    if found.detection and all(x is None for x in found.detection.defects):
        is_encoded = found.detection.curve != LINEAR
    else:
        is_encoded = _is_encoded(request, found, request.operator)
    if is_encoded:
        curve = srgb(float(found.high.max()), request.data_range)
        noise = request.noise and tuple(linear_noise(x, curve.white) for x in request.noise)
        capture = calibrate(dataclasses.replace(request, noise=noise), found.decoded(curve))
        # A kernel that is too wide can pass for a curve, and a curve means nothing without a blur.
        if capture.contradicted is None or _is_encoded(request, found, capture.operator):
            return dataclasses.replace(capture, tone_curve=curve)
    return calibrate(request, found)


def calibrate_with_curve(request: Request, found: Statistics) -> Capture:
    """`calibrate`, in linear intensity if the values are encoded, and with what only stored values show."""
    capture = _calibrated(request, found)
    if not (capture.characters[-1].steered and is_subsampled([x.values for x in found.samples])):
        return capture
    return dataclasses.replace(
        capture, characters=tuple(x._replace(subsampled=True) for x in capture.characters)
    )
