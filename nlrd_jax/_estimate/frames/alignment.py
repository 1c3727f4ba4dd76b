"""Bringing an exposure to the grid and the brightness of another. Arrays are `(bands, *space)`."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nlrd_jax import kernels
from nlrd_jax._estimate.matching import aligned, binned, luminance, match
from nlrd_jax._estimate.noise.estimator import noise_level
from nlrd_jax._estimate.registration import Transform, smoothed
from nlrd_jax._numerics.arrays import along_bands
from nlrd_jax._numerics.gaps import without_gaps
from nlrd_jax._numerics.shapes import BandFlags, Bands, PerBand, Plane, Psf
from nlrd_jax.physics._blurs import blur

# Brightness is compared in smoothed blocks of this side, which a change of sharpness hardly alters.
_BLOCK = 4
# A gain counts if it is this many standard errors from 1.
_SIGNIFICANT = 3.0


class Exposure(NamedTuple):
    """A frame on the reference's grid, and as bright.

    Attributes:
        kernel: Its own blur, or None if all frames share one.
        transform: From the reference's pixels to its own.
        gain: What each band was multiplied by.
        offset: What was then added.
        variance: That of its noise, as the frame alone shows it.
    """

    values: Bands
    is_clipped: BandFlags
    kernel: Psf | None
    transform: Transform
    gain: PerBand
    offset: PerBand
    variance: float


def _blurred(band: Plane, kernel: Psf | None) -> Plane:
    return band if kernel is None else blur(without_gaps(band), kernel, "open") + 0 * band


def _levels(fixed: Plane, moving: Plane) -> tuple[float, float]:
    """The gain and the offset that make one plane as bright as another, whatever either alone shows."""
    side = min(_BLOCK, max(min(fixed.shape[-2:]) // 16, 1)) if fixed.ndim > 1 else 1
    y, x = (smoothed(binned(a + 0 * b, side), 1).ravel() for a, b in ((fixed, moving), (moving, fixed)))
    y, x = y[np.isfinite(y)], x[np.isfinite(y)]
    if not y.size:
        return 1.0, 0.0
    dy, dx, gain = y - np.median(y), x - np.median(x), 1.0
    if (agree := dy * dx > 0).any():
        dy, dx = dy[agree], dx[agree]
        logs = np.log(dy / dx)
        for _ in range(2):
            # What only one plane shows has no weight.
            weights = np.minimum(abs(dy), gain * abs(dx))
            weights *= np.minimum(weights, np.quantile(weights, 0.98))
            middle = np.quantile(logs, 0.5, weights=weights, method="inverted_cdf")
            spread = np.quantile(abs(logs - middle), 0.68, weights=weights, method="inverted_cdf")
            gain = float(np.exp(middle))
        # About ten smoothed blocks hold one independent value.
        error = 4 * spread * np.linalg.norm(weights) / weights.sum()
        # A change of sharpness moves light between blocks, and keeps their sum.
        is_clear = np.minimum(abs(dy), gain * abs(dx)) > 4 * np.median(abs(dy - gain * dx))
        if (is_clear := is_clear & (abs(logs - middle) < max(4 * spread, 0.3))).any():
            gain = float(abs(dy[is_clear]).sum() / abs(dx[is_clear]).sum())
        gain = gain if abs(np.log(gain)) > _SIGNIFICANT * error and agree.mean() > 0.6 else 1.0
    is_dark = y + gain * x <= np.median(y + gain * x)
    return gain, float(np.median((y - gain * x)[is_dark]))


def _clipped(frame: Bands) -> BandFlags:
    """Where pixels pile up at a band's greatest value."""
    flags = np.zeros(frame.shape, bool)
    for band, own in zip(frame, flags, strict=True):
        at_top = band == np.fmax.reduce(band, None)
        below = band == np.fmax.reduce(band, None, where=~at_top, initial=-np.inf)
        own[:] = at_top & (np.count_nonzero(at_top) > 2 * np.count_nonzero(below) + 2)
    return flags


def _turned(kernel: Psf | None, transform: Transform) -> Psf | None:
    """A kernel on the reference's grid."""
    if kernel is None or np.abs(transform.matrix - np.eye(kernel.ndim)).max() * max(kernel.shape) < 0.5:
        return kernel
    middle = np.array(kernel.shape) // 2
    moved = ndimage.affine_transform(kernel, transform.matrix, middle - transform.matrix @ middle)
    return kernels.normalised(moved)


def as_reference(frame: Bands, kernel: Psf | None) -> Exposure:
    """A frame as it is."""
    middle = frame[:, *(slice(max(n // 2 - 256, 0), n // 2 + 256) for n in frame.shape[1:])]
    variance = max(noise_level([luminance(middle).astype(float)]) ** 2, 1e-12)
    identity = Transform.identity(frame.ndim - 1)
    return Exposure(
        frame, _clipped(frame), kernel, identity, np.ones(len(frame)), np.zeros(len(frame)), variance
    )


def transform_to(fixed: Bands, moving: Bands) -> Transform | None:
    """Where each pixel of one image lies in another, or None if they show different scenes."""
    found = match(*(luminance(x)[None].astype(float) for x in (fixed, moving)))
    return found.transform if found.is_same_scene or not found.misfit else None


def levelled(fixed: Bands, moving: Bands) -> tuple[PerBand, PerBand]:
    """The gain and the offset of each band."""
    gain, offset = np.transpose(list(map(_levels, fixed, moving)))
    return gain, offset


def exposure_of(frame: Bands, kernel: Psf | None, fixed: Bands, fixed_kernel: Psf | None) -> Exposure | None:
    """Register a frame to an image, and match its brightness. It is None if it shows another scene.

    Under each other's kernels the two have the same blur, so that no lopsided kernel passes for a shift.
    """
    pairs = (fixed, kernel), (frame, fixed_kernel)
    fixed, moving = (np.stack([_blurred(band, other) for band in x]) for x, other in pairs)
    if (transform := transform_to(fixed, moving)) is None:
        return None
    own = as_reference(frame, kernel)
    values, is_clipped = aligned(frame, transform, order=5), own.is_clipped
    if is_clipped.any():
        is_clipped = aligned(is_clipped.astype(np.float32), transform, order=1) > 0.1
    moving = values if fixed_kernel is None else aligned(moving, transform, order=1)
    gain, offset = levelled(fixed, np.where(is_clipped, np.nan, moving))
    values = (values * along_bands(gain, values) + along_bands(offset, values)).astype(np.float32)
    variance = own.variance * float(np.mean(gain**2))
    return Exposure(values, is_clipped, _turned(kernel, transform), transform, gain, offset, variance)
