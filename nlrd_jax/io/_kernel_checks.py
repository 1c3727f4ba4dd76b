"""Recognising the common ways in which a saved kernel is not quite the blur."""

import numpy as np

# A smaller kernel has too little border to tell a background from the blur itself.
_SMALLEST = 5


def _long_axes(kernel: np.ndarray) -> list[int]:
    return [axis for axis, size in enumerate(kernel.shape) if size >= _SMALLEST]


def border_level(kernel: np.ndarray) -> tuple[float, float]:
    """The median of the kernel's border, and the median distance of the border from it."""
    axes = _long_axes(kernel) or range(kernel.ndim)
    border = np.concatenate([kernel.take([0, -1], axis).ravel() for axis in axes])
    level = float(np.median(border))
    return level, float(np.median(np.abs(border - level)))


def background(kernel: np.ndarray) -> float | None:
    """The constant under the kernel, if there is one that matters."""
    level, spread = border_level(kernel)
    if not _long_axes(kernel) or level == 0:
        return None
    steady = spread <= 0.15 * abs(level) and abs(np.quantile(kernel, 0.3) - level) <= 0.2 * abs(level)
    distinct = kernel.max() - level > max(0.2 * abs(level), 15 * spread)
    return level if steady and distinct and abs(level) * kernel.size > 0.005 * np.abs(kernel).sum() else None


def is_centred_on_corner(kernel: np.ndarray) -> bool:
    """Whether the blur wraps around the array's edges, as it does after `ifftshift`."""
    axes = _long_axes(kernel)
    if not axes:
        return False
    energy = np.maximum(kernel - np.median(kernel), 0) ** 2

    def middle_share(values: np.ndarray) -> float:
        middle = tuple(
            slice(n // 4, n - n // 4) if axis in axes else slice(None) for axis, n in enumerate(values.shape)
        )
        return float(values[middle].sum())

    at_origin = np.argmax(kernel) == 0
    wraps = all(energy.take(0, axis).sum() > 0 and energy.take(-1, axis).sum() > 0 for axis in axes)
    shifted = middle_share(np.fft.fftshift(energy))
    return bool((at_origin or wraps) and shifted > 0.4 * energy.sum() and shifted > 4 * middle_share(energy))


def is_transfer_function(kernel: np.ndarray) -> bool:
    """A normalised OTF is exactly 1 at its origin and nowhere more, and it rings through zero."""
    starts_at_one = abs(kernel.flat[0] - 1) < 1e-6 and np.abs(kernel).max() < 1 + 1e-6
    return bool(starts_at_one and kernel.size >= 256 and kernel.min() < -0.01 and np.abs(kernel).sum() > 20)
