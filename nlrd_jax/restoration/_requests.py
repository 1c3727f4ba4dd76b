"""From the arguments of `restore` to what is known of a scene: a request, or a capture."""

import math
import warnings

import jax
import numpy as np

from nlrd_jax._capture.record import Capture
from nlrd_jax._estimate.blind.choice import Finding
from nlrd_jax._estimate.request import Options, Request, make_request
from nlrd_jax._estimate.tone import linear_noise
from nlrd_jax.errors import KernelWarning
from nlrd_jax.io import _kernel_checks as kernel_checks
from nlrd_jax.physics._convolution import Blur
from nlrd_jax.physics._noise import for_each_band
from nlrd_jax.physics._operator import Operator
from nlrd_jax.physics._per_channel import PerChannel
from nlrd_jax.restoration._arrays import ImageLike, Scene, unwrap
from nlrd_jax.restoration.kernel_finding import find_blur, is_none


def blind_options(found: Finding, options: Options) -> Options:
    """The options for a kernel that was found. Without a blur, what looks like noise may be detail."""
    if is_none(found.blur) and options.get("noise") is None:
        return options | {"noise": 0.0, "trust_kernel": True, "is_sharp": True}
    return options | {"is_blind": True, "unfitted": found.unfitted, "trust_kernel": True}


def overridden(capture: Capture, options: Options) -> Capture:
    """A capture with those of the options that are not at their defaults."""
    changes = {name: x for name in ("noise", "data_range", "spacing") if (x := options.get(name)) is not None}
    if math.isinf(odds := options.get("curve_odds", 0)) and (odds > 0) != (capture.tone_curve.name == "srgb"):
        raise ValueError(
            f"the capture's tone curve is {capture.tone_curve.name}, and its noise depends on that; "
            "estimate another capture with the curve that you want"
        )
    if "noise" in changes and capture.tone_curve.name == "srgb":
        stated = for_each_band(changes["noise"], len(capture.noise))
        changes["noise"] = [linear_noise(x, capture.tone_curve.white) for x in stated]
    if (nonnegative := options.get("nonnegative")) is not None:
        changes["floor"] = 0 if nonnegative else -np.inf
    if options.get("boundary", "open") != "open":
        changes["boundary"] = options["boundary"]
    if not options.get("find_defects", True):
        changes["find_defects"] = False
    return jax.device_get(capture).replace(**changes)


def _warn_of_mistakes(kernel: np.ndarray) -> None:
    """The checks of `read_kernel`, for a kernel that came as an array."""
    problem = None
    if kernel_checks.is_centred_on_corner(kernel):
        problem = "seems centred on its corner, which shifts the image; move it with numpy.fft.fftshift"
    elif kernel.ndim and (level := kernel_checks.background(kernel)) is not None:
        share = level * kernel.size / kernel.sum()
        problem = f"sits on a background of {level:g}, {share:.0%} of its sum; subtract that"
    if problem:
        warnings.warn(f"the kernel {problem}, or pass trust_kernel=True", KernelWarning, stacklevel=4)


def request_for(
    image: ImageLike, kernel: Blur | str, channel_axis: int | None, mask: ImageLike | None, options: Options
) -> tuple[Scene, Request]:
    """The scene and its checked request. The blur is searched for if it is "auto"."""
    if isinstance(kernel, Operator):
        channel_axis = kernel.channel_axis(unwrap(image).array.shape, channel_axis)
    scene, blurs = Scene.of(image, channel_axis, mask), []
    if isinstance(kernel, Operator):
        blurs = list(kernel.blurs)
    elif isinstance(kernel, str) and kernel == "auto":
        found = find_blur(scene.read, scene.shape, options.get("curve_odds", 0) > 0)
        kernel, options = found.blur, blind_options(found, options)
    elif not (kernel is None or isinstance(kernel, str)):
        blurs = [kernel := unwrap(kernel).array]
        if scene.channel_axis is not None and kernel.ndim == scene.bands.ndim:
            each = np.moveaxis(kernel, scene.channel_axis, 0)
            kernel, blurs = (
                (PerChannel(each), list(each)) if len(each) == len(scene.bands) else (kernel, blurs)
            )
    request = make_request(scene.shape, len(scene.bands), kernel, options)
    for blur in [] if request.trust_kernel else blurs:
        _warn_of_mistakes(np.asarray(blur, np.float64))
    return scene, request
