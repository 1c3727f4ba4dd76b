"""What the user is told when a capture and a scene do not agree."""

import warnings

import numpy as np

from nlrd_jax._apply.selection import can_dispatch, specialist
from nlrd_jax._capture.description import listed, width
from nlrd_jax._capture.levels import FrameLevels
from nlrd_jax._capture.record import Capture, groups
from nlrd_jax._numerics.shapes import Bands, Shape
from nlrd_jax.core.model import Model
from nlrd_jax.errors import KernelWarning
from nlrd_jax.physics._blurs import lies_within, sharpest
from nlrd_jax.presets import NAMES
from nlrd_jax.restoration._evidence import TOO_MANY, WHY_REJECTED, rejected_share

# A scene whose span differs from its capture's by more than this factor is probably in other units.
_OTHER_UNITS = 30


def check_kernel_fits(capture: Capture, shape: Shape) -> None:
    for _, own in groups(capture):
        if not lies_within(kernel := sharpest((own.contradicted or own.operator).blurs), shape):
            raise ValueError(
                f"the kernel, of shape {kernel.shape}, is larger than the image, of shape "
                f"{shape}; crop the kernel, or check that it belongs to this image"
            )


def warn_of_narrowing(capture: Capture) -> None:
    for _, own in groups(capture):
        if own.contradicted is None or (given := own.contradicted.blurs[0]).size == 1:
            continue
        if (share := width(own.operator.blurs[0]) / width(given)) < 0.99:
            warnings.warn(
                "the image holds detail that this kernel would have removed, so the kernel was narrowed to "
                f"{share:.0%} of its width; check its size, angle and "
                "pixel scale, or insist on it with --trust-kernel (trust_kernel=True in Python)",
                KernelWarning,
                stacklevel=2,
            )


def warn_of_rejection(weights: Bands, data: Bands) -> None:
    if rejected_share(weights, data) > TOO_MANY:
        message = f"a large part of the picture was left out as outliers; {WHY_REJECTED}"
        warnings.warn(message, KernelWarning, stacklevel=2)


def warn_of_other_frame(capture: Capture, adapted: Capture, frame: FrameLevels) -> None:
    """Say what of a reused capture does not hold for this frame."""
    own, known = np.fmax.reduce(frame.high - frame.low), np.max(capture.levels.high - capture.levels.low)
    if own > 0 and not known / _OTHER_UNITS < own < known * _OTHER_UNITS:
        warnings.warn(
            f"the image's values span {own:.3g}, and those of the capture's scene {known:.3g}; check that "
            "both have the same type and units, or estimate a capture from this image",
            stacklevel=2,
        )
    elif not np.array_equal(capture.saturation, adapted.saturation):
        warnings.warn(
            f"the image exceeds the capture's clipping level of {listed(capture.saturation, 5)}, so that "
            "level was not used; if the image clips at another, estimate a capture from it",
            stacklevel=2,
        )
    before, after = (x.operator.arguments.get("kept", 0) for x in (capture, adapted))
    if not np.array_equal(before, after):
        warnings.warn(
            "the capture's focus map belongs to another picture, so this one was left as it is; "
            "restore it without the capture",
            KernelWarning,
            stacklevel=2,
        )


def warn_of_dispatch(model: Model, name: str, capture: Capture) -> None:
    """A preset's dispatch is expected, but whoever passes their own model expects it to do the work."""
    if name not in NAMES and can_dispatch(model) and (other := specialist(model, capture)):
        warnings.warn(
            f"like the preset that it was trained from, the model gave this scene to '{other}'; train it on "
            "such scenes, or use model.replace(hands_on_stars=False)",
            stacklevel=2,
        )
