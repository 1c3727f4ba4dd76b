"""The parts of a capture in plain words."""

from collections.abc import Iterable

import numpy as np

from nlrd_jax._numerics.shapes import AnyArray
from nlrd_jax.physics._noise import Noise
from nlrd_jax.physics._operator import Operator
from nlrd_jax.physics._spectra import is_white


def listed(values: Iterable[float], digits: int = 3) -> str:
    """One value for each channel, or one for all if they read alike."""
    words = [f"{float(f'{x:.{digits}g}'):g}" if np.isfinite(x) else "none" for x in np.ravel(list(values))]
    return words[0] if len(set(words)) == 1 else ", ".join(words)


def width(kernel: AnyArray) -> float:
    """The full width at half height of the Gaussian that spreads light as far."""
    weights = np.abs(np.asarray(kernel, float)).ravel()
    # A kernel that was made from its spectrum has faint ripples, far out, which spread no light.
    weights[weights < 2 * -min(float(kernel.min()), 0)] = 0
    places = np.indices(kernel.shape).reshape(kernel.ndim, -1)
    spread = np.atleast_2d(np.cov(places, aweights=weights + 1e-300, ddof=0))
    return 2.355 * float(np.sqrt(np.trace(spread) / kernel.ndim))


def defocus(operator: Operator) -> str:
    radii = np.asarray(operator.arguments["radii"])
    undone = 1 - np.asarray(operator.kept_at(list(map(np.arange, radii.shape)), radii.shape))
    widest = np.quantile(radii[undone > 0.2], 0.95) if np.any(undone > 0.2) else 0
    return (
        f"defocus that changes from place to place, of radius up to {widest:.1f} pixels; "
        f"{np.mean(undone <= 0.2):.0%} of the picture is in focus or too blurred, and stays as it is"
    )


def blur(operator: Operator, contradicted: Operator | None) -> str:
    if operator.has_focus:
        return defocus(operator)
    sides = " by ".join(map(str, operator.extent))
    if not operator.blurs:
        return f"a function that gives {sides} values"
    widths = [width(kernel) for kernel in operator.blurs]
    if operator.is_convolution:
        text = (
            "none" if widths[0] < 0.01 else f"a kernel of {sides} pixels, about {widths[0]:.1f} pixels wide"
        )
    elif not operator.is_local:
        text = f"{len(widths)} exposures, about {listed(widths, 2)} pixels wide"
    elif operator.mixes_channels and len(widths) > 1:
        text = f"{len(widths)} kernels by place, from {min(widths):.1f} to {max(widths):.1f} pixels wide"
    else:
        text = f"about {listed(widths, 2)} pixels wide" + ", by channel" * (len(widths) > 1)
    if operator.scale > 1:
        text += f"; the result has {operator.scale} times the rows and columns"
    if contradicted is not None:
        given = listed(map(width, contradicted.blurs), 2)
        text += f"; the picture is too sharp for the {given} pixels that were given"
    return text


def noise(noises: tuple[Noise, ...], typical: AnyArray, factor: AnyArray) -> str:
    text = listed(np.sqrt(noise.variance(level)) for noise, level in zip(noises, typical, strict=True))
    if any(noise.gain for noise in noises):
        parts = (f"{name} {listed(getattr(x, name) for x in noises)}" for name in ("read", "gain", "offset"))
        text += f" at a typical intensity, and rising with the signal ({'; '.join(parts)})"
    is_correlated = not all(map(is_white, [factor, *(noise.spectrum for noise in noises)]))
    return f"a standard deviation of {text}" + "; spatially correlated" * is_correlated
