"""Measuring a blur from an observation and its ground truth, by non-negative least squares."""

import numpy as np
from scipy import fft, ndimage, optimize

from nlrd_jax import kernels
from nlrd_jax._estimate.registration import bridged, smoothed
from nlrd_jax._numerics.shapes import Plane, Psf, Shape

# By the number of axes: the side of the part that is used, and the furthest that a kernel may reach.
_SIDE, _REACH = {1: 2**16, 2: 512, 3: 96}, {1: 64, 2: 32, 3: 12}
# In pixels, how far a kernel may spread when it is fitted again.
_GROWTH = 3


def _most_detailed(observed: Plane, truth: Plane) -> tuple[Plane, Plane]:
    """Both without their shading, which lighting may change, in a window around the most detail."""
    observed, truth = bridged(observed), bridged(truth)
    seen, side = np.isfinite(observed + truth), _SIDE[truth.ndim]
    y, x = (np.where(seen, image, np.nan) for image in (observed, truth))
    if max(truth.shape) > side:
        energy = np.nan_to_num(np.diff(x, append=np.nan) ** 2)
        middle = np.unravel_index(ndimage.uniform_filter(energy, side, mode="constant").argmax(), x.shape)
        starts = np.clip(np.array(middle) - side // 2, 0, np.maximum(np.array(x.shape) - side, 0))
        y, x = (image[*(slice(start, start + side) for start in starts)] for image in (y, x))
    y, x = (image - smoothed(image, 3) for image in (y, x))
    return y / (np.nanstd(y) or 1), x / (np.nanstd(x) or 1)


def _solved(y: Plane, x: Plane, start: Psf, support: np.ndarray, is_sparse: bool = False) -> Psf:
    """Minimise `‖k * x - y‖² + a ‖∇k‖² + b ‖k‖₁` for `k ≥ 0` on this support.

    Both weights follow the start's residual, and `b` is 0 unless the kernel is to be sparse.
    """
    shape = tuple(fft.next_fast_len(n, real=True) for n in x.shape)
    # A pixel counts if all that the kernel spreads into it is known.
    valid = ndimage.minimum_filter(np.isfinite(x), support.shape, mode="constant")
    if (count := np.count_nonzero(valid)) < np.count_nonzero(start) or not count:
        raise ValueError("has too few pixels without gaps to measure its kernel; give the kernel itself")
    spectrum, target = fft.rfftn(np.nan_to_num(x), shape), np.where(valid, y, 0)
    places = np.ix_(*((np.arange(k) - k // 2) % n for k, n in zip(support.shape, shape, strict=True)))

    def residual(kernel: Psf) -> Plane:
        spread = np.zeros(shape)
        spread[places] = kernel
        return valid * (fft.irfftn(fft.rfftn(spread) * spectrum, shape)[*map(slice, x.shape)] - target)

    # The priors: neighbouring weights differ as much as the start's do, and noise alone creates none.
    variance = np.sum(residual(start) ** 2) / count
    steps = -np.sum(start * ndimage.laplace(start, mode="constant")) / max(np.count_nonzero(start), 1)
    smoothness, sparsity = variance / steps if steps else 0.0, 4 * np.sqrt(variance * count) * is_sparse

    def cost(values: np.ndarray) -> tuple[float, np.ndarray]:
        kernel = np.zeros(support.shape)
        kernel[support] = values
        misfit, rough = residual(kernel), -smoothness * ndimage.laplace(kernel, mode="constant")
        slope = 2 * (fft.irfftn(fft.rfftn(misfit, shape) * spectrum.conj(), shape)[places] + rough) + sparsity
        return (np.sum(misfit**2) + np.sum(kernel * (rough + sparsity))) / count, slope[support] / count

    options, bounds = {"maxiter": 150, "ftol": 1e-8, "gtol": 1e-8}, optimize.Bounds(0, np.inf)
    found = optimize.minimize(
        cost, start[support], method="L-BFGS-B", jac=True, bounds=bounds, options=options
    )
    kernel = np.zeros(support.shape)
    kernel[support] = found.x
    return kernel


def _support(kernel: Psf) -> np.ndarray:
    """The parts that hold the light, and their surroundings. Noise leaves specks elsewhere."""
    labels, count = ndimage.label(ndimage.maximum_filter(kernel > 0.02 * kernel.max(), 3))
    light = ndimage.sum_labels(kernel, labels, np.arange(1, count + 1))
    return ndimage.binary_dilation(np.isin(labels, 1 + np.flatnonzero(light > 0.1 * light.max())))


def centroid(kernel: Psf) -> np.ndarray:
    """How far its centre of mass lies from its centre."""
    return np.array(ndimage.center_of_mass(kernel)) - np.array(kernel.shape) // 2


def _resized(array: np.ndarray, shape: Shape) -> np.ndarray:
    return array[
        *(slice(n // 2 - k // 2, n // 2 + k // 2 + 1) for n, k in zip(array.shape, shape, strict=True))
    ]


def measure_kernel(observed: Plane, truth: Plane) -> Psf:
    """The kernel that best turns the truth into the observation, whatever their gain and offset.

    It reaches up to a fifth of the image from its centre, and holds any shift that is left between the two.
    """
    y, x = _most_detailed(observed, truth)
    everywhere = np.ones([2 * min(n // 5, _REACH[x.ndim]) + 1 for n in x.shape], bool)
    kernel = np.zeros(everywhere.shape)
    for _ in range(2):
        kernel = _solved(y, x, kernel, everywhere, is_sparse=True)
    if not kernel.any():
        return np.ones((1,) * x.ndim)
    support = kernels.trimmed(_support(kernel))
    kernel = _solved(y, x, _resized(kernel, support.shape) * support, support)
    return kernels.trimmed(kernel / kernel.sum())


def refitted(kernel: Psf, observed: Plane, sharp: Plane) -> Psf:
    """An approximate kernel, fitted again near its support. It stays if too few pixels are observed."""
    start = np.pad(kernel.clip(0), _GROWTH)
    support = ndimage.binary_dilation(start > 0.01 * start.max(), iterations=_GROWTH)
    try:
        found = _solved(*_most_detailed(observed, sharp), start * support, support)
    except ValueError:
        return kernel
    return kernels.trimmed(found / found.sum()) if found.any() else kernel
