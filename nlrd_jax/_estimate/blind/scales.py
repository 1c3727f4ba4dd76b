"""Pictures and kernels at the scales of the search, which differ by factors of √2."""

import numpy as np
from PIL import Image
from scipy import fft, ndimage

from nlrd_jax import kernels
from nlrd_jax._numerics.shapes import Plane, Psf

RATIO = 2**0.5
# How far beyond its present extent a kernel may grow in one round.
_GROWTH = 3
# Weights under this share of the peak are noise, and so are islands with under this share of the light.
_FAINT, _SPECK = 0.02, 0.03


def shrunk(area: Plane, scale: float) -> Plane:
    """The area at a share of its size. NaN is unobserved."""
    if scale == 1:
        return area
    size = [int(n * scale) for n in area.shape[::-1]]
    box = (0, 0, min(size[0] / scale, area.shape[1]), min(size[1] / scale, area.shape[0]))

    def resized(x: Plane) -> Plane:
        return np.asarray(Image.fromarray(x.astype(np.float32)).resize(size, Image.Resampling.BICUBIC, box))

    seen = np.isfinite(area)
    weight = resized(seen)
    return np.where(weight > 0.8, resized(np.where(seen, area, 0)) / np.maximum(weight, 0.1), np.nan)


def enlarged(kernel: Psf, side: int, factor: float = RATIO) -> Psf:
    """The kernel at the next finer scale, in a square whose centre is its centre of mass."""
    places = [(np.arange(side) - side // 2) / factor + c for c in ndimage.center_of_mass(kernel)]
    values = ndimage.map_coordinates(kernel, np.meshgrid(*places, indexing="ij"), mode="grid-constant")
    return cleaned(values)


def _height(kernel: Psf) -> float:
    """The peak, unless that towers over the weights that hold most of the light."""
    weights = np.sort(kernel[kernel > 0])
    return min(weights[-1], 4 * weights[np.searchsorted(np.cumsum(weights), weights.sum() / 2)])


def cleaned(kernel: Psf) -> Psf:
    """The kernel without its noise."""
    kernel = np.where(kernel > _FAINT * _height(kernel), kernel, 0)
    # A long path is faint where the hand moved fast, and so has wider gaps.
    reach = 2 + int(spread(kernel)[1] / 4)
    labels, _ = ndimage.label(ndimage.maximum_filter(kernel > 0, reach), np.ones((3, 3)))
    light = np.bincount(labels.ravel(), kernel.ravel())
    kernel = np.where(light[labels] >= min(_SPECK * kernel.sum(), light.max()), kernel, 0)
    return kernel / kernel.sum()


def room_to_grow(kernel: Psf, support: float) -> Plane:
    """1 where the next round may put weight. It keeps within `support` pixels."""
    allowed = ndimage.maximum_filter(kernel > 2 * _FAINT * _height(kernel), 2 * _GROWTH + 1, mode="constant")
    line = np.abs(np.arange(len(kernel)) - len(kernel) // 2) <= min(support / 2 + 1, len(kernel) // 2 - 1)
    allowed &= np.outer(line, line) | (kernel > 0)
    return allowed.astype(np.float32)


def centred(kernel: Psf) -> Psf:
    """The kernel with its centre of mass on its centre, so that restoring moves nothing."""
    for _ in range(2):
        kernel = np.pad(kernel, max(kernel.shape) // 2 + 2)
        shift = np.array(kernel.shape) // 2 - ndimage.center_of_mass(kernel)
        kernel = ndimage.shift(kernel, shift)
        kernel = kernels.trimmed(np.where(kernel > _FAINT / 4 * _height(kernel), kernel, 0))
    return kernel / kernel.sum()


def spread(kernel: Psf) -> tuple[float, float, float]:
    """The standard deviations across and along the kernel's length, and that direction in degrees."""
    places = np.indices(kernel.shape).reshape(2, -1)
    variances, axes = np.linalg.eigh(np.cov(places, aweights=kernel.ravel().clip(0), ddof=0, bias=True))
    across, along = np.sqrt(variances.clip(0))
    return float(across), float(along), float(np.degrees(np.arctan2(-axes[0, 1], axes[1, 1])) % 180)


def length(kernel: Psf) -> float:
    """That of a straight streak with the same spread."""
    return 12**0.5 * spread(kernel)[1]


def within(kernel: Psf, size: int) -> Psf:
    """The middle of a kernel, of at most this side."""
    middle = kernel[
        tuple(slice(max(k // 2 - (size - 1) // 2, 0), k // 2 + (size + 1) // 2) for k in kernel.shape)
    ]
    return middle / middle.sum() if middle.sum() > 0 else np.ones((1, 1))


def overlap(a: Psf, b: Psf) -> float:
    """The inner product of two kernels, at the shift that makes it greatest."""
    shape = [fft.next_fast_len(n, real=True) for n in np.add(a.shape, b.shape)]
    return float(fft.irfft2(fft.rfft2(a, shape) * fft.rfft2(b, shape).conj(), shape).max())


def likeness(a: Psf, b: Psf) -> float:
    """The cosine between two kernels, at their best shift."""
    return float(overlap(a, b) / (np.linalg.norm(a) * np.linalg.norm(b)))
