"""Pairs as they are shot: matching the two sides, measuring the kernel, and refusing a mistaken pair."""

import warnings
from typing import cast

import numpy as np
from scipy import ndimage

from nlrd_jax._capture.record import Capture
from nlrd_jax._estimate.kernel_error import is_irregular
from nlrd_jax._estimate.matching import Match, aligned, contrast_ratios, luminance, match
from nlrd_jax._estimate.pair_kernel import centroid, measure_kernel
from nlrd_jax._estimate.registration import bridged, register
from nlrd_jax._numerics.gaps import without_gaps
from nlrd_jax._numerics.shapes import Bands, Plane, Psf, Shape
from nlrd_jax.degradation import Pair
from nlrd_jax.errors import DataWarning
from nlrd_jax.learning._holding import middle
from nlrd_jax.learning._links import Link, is_auto, report, sides_of, without_sentinels
from nlrd_jax.physics._blurs import blur, lies_within
from nlrd_jax.physics._borders import cropped
from nlrd_jax.physics._convolution import Blur, as_operator
from nlrd_jax.physics._operator import Operator

# The kernel of a large pair is measured, and its sides are compared, in a middle part of this side.
_MEASURED_SIDE = 768


def _blurred(bands: Bands, operator: Operator, boundary: str) -> Bands:
    """What the bands give under the blur. It is NaN where gaps, or the scene beyond a border, have a part."""
    shape = [-(-n // operator.scale) for n in bands.shape[1:]]
    widths = [(0, operator.scale * m - n) for m, n in zip(shape, bands.shape[1:], strict=True)]
    result = np.full((len(bands), *shape), np.nan)
    # The faint wings of a PSF may be as wide as the image.
    inner = tuple(
        slice(min(k // 2, n // 5), n - min(k // 2, n // 5))
        for k, n in zip(operator.extent, shape, strict=True)
    )
    for target, band, own in zip(result, bands, operator.channels(len(bands)), strict=True):
        band = np.pad(bridged(band), widths, "edge")
        values = own.simulate(without_gaps(band), boundary)
        if np.isnan(band).any():
            values = np.where(own.simulate(1.0 * np.isnan(band), boundary) > 0.02, np.nan, values)
        target[inner] = values[inner]
    return result


def _measured(observed: Plane, truth: Plane, kernel: Psf) -> Psf:
    """The kernel, once the pair is registered under a guess at it that has been moved to its centre."""
    offset = centroid(kernel)
    guess = ndimage.shift(kernel, -offset, order=1, mode="grid-constant")
    blurred = np.where(np.isnan(bridged(truth)), np.nan, blur(without_gaps(truth), guess, "open"))
    transform = register(observed, blurred).transform
    # A shake has no centre, so a fraction of a pixel stays in it, and the truth need not be resampled.
    if transform.is_shift and is_irregular(kernel):
        transform = transform._replace(offset=np.rint(transform.offset))
    return measure_kernel(observed, aligned(truth[None], transform)[0])


def _kernel_of_pair(observed: Bands, truth: Bands, size: Shape | None) -> Psf:
    """The blur, centred. The second measurement follows a registration that allows for the first."""
    window = middle(observed.shape[1:], _MEASURED_SIDE)
    y, x = luminance(observed[:, *window]), luminance(truth[:, *window])
    kernel = _measured(y, x, _measured(y, x, np.ones((1,) * y.ndim)))
    if size and is_irregular(kernel) and lies_within(in_place := measure_kernel(y, x), size, 0.98):
        return in_place
    return kernel


def _departure(observed: Bands, expected: Bands) -> tuple[float, float]:
    """The least and the greatest that the detail's contrast may differ from the expected, at any scale."""
    slopes, errors = contrast_ratios(luminance(observed), luminance(expected))
    return float(np.max(np.abs(slopes - 1) - 3 * errors)), float(np.max(np.abs(slopes - 1) + errors))


def _is_other_scene(observed: Bands, expected: Bands, found: Match, is_measured: bool) -> bool:
    if found.is_same_scene:
        # A kernel that was fitted to this very pair makes any two scenes correlate.
        return is_measured and found.misfit > 0.5
    # A nearly blank scene has no detail to share, and a pair of it is still valid.
    slopes, errors = contrast_ratios(luminance(observed), luminance(expected))
    return bool(found.misfit or slopes[-1] + 3 * errors[-1] < 0.75)


def _is_swapped(observed: Bands, truth: Bands, operator: Operator, is_measured: bool, boundary: str) -> bool:
    """Whether the blur turns the observation into the truth, and not the reverse. They are matched."""
    forward = _departure(observed, _blurred(truth, operator, boundary))[0]
    if forward < 0.2 or operator.scale > 1:
        return False
    if is_measured:
        operator = as_operator(measure_kernel(luminance(truth), luminance(observed)), 0)
    return _departure(truth, _blurred(observed, operator, boundary))[1] < forward / 3


def link_pair(pair: Pair, name: str, boundary: str, size: Shape | None = None) -> list[Link]:
    """Match a pair's ground truth to its observation, measuring the kernel if need be, and say what differs.

    Args:
        size: That of a kernel that the caller will learn. A shake that fits in it stays where it is.

    Raises:
        ValueError: If its sides show different scenes, or are swapped.
    """
    sides, kernel = sides_of(pair), cast(Blur | Capture, pair.kernel)
    if sides.target is None:
        if is_auto(kernel):
            raise ValueError("a kernel is measured against a clean image; give one, or the kernel itself")
        return [Link(kernel)]
    (observed, own_fills), (truth, fills) = without_sentinels(sides.read()), without_sentinels(sides.target)
    if np.isnan(truth).all():
        warnings.warn(
            f"{name}: its ground truth is all gaps, so it is passed over", DataWarning, stacklevel=2
        )
        return []
    operator = sides.operator
    if not operator.is_local:
        return [Link(kernel, Match.identity(len(truth), truth.ndim - 1)._replace(fills=((), fills)))]
    if is_auto(kernel):
        operator = as_operator(kernel := _kernel_of_pair(observed, truth, size), 0)
    operator = operator.normalised()
    expected = _blurred(truth, operator, boundary)
    found = match(
        observed,
        expected,
        cropped(truth[:, *[slice(None, None, operator.scale)] * len(sides.shape)], sides.shape),
    )
    if _is_other_scene(observed, expected, found, is_auto(pair.kernel)):
        raise ValueError(
            "the observation and its ground truth show different scenes, or one is mirrored, inverted or "
            "turned far; check that the right images are paired"
        )
    found = found._replace(fills=(own_fills + found.fills[0], fills + found.fills[1]))
    link = Link(kernel, found)
    window = middle(sides.shape, _MEASURED_SIDE)
    if _is_swapped(observed[:, *window], link.truth(sides, window), operator, is_auto(pair.kernel), boundary):
        raise ValueError(
            "the ground truth is blurrier or noisier than the observation, as if swapped; exchange them"
        )
    if np.array_equal(observed, truth, equal_nan=True) and np.nanstd(truth):
        message = f"{name}: the two sides are identical, which teaches a model to change nothing"
        warnings.warn(message, DataWarning, stacklevel=2)
    if is_auto(pair.kernel) and size is None:
        sides_in_words = " × ".join(map(str, operator.extent))
        warnings.warn(f"{name}: measured a kernel of {sides_in_words} pixels", DataWarning, stacklevel=2)
    report(name, "the ground truth", found, sides.shape)
    return [link]
