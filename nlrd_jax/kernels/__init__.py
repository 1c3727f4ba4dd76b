"""Blur kernels, as float64 arrays that sum to 1, with their centre at `size // 2`.

Given a `size`, all but `average`, `disk` and `shake` also accept traced parameters, so that a blur can be
learned. Lengths are in pixels unless it says otherwise.
"""

from nlrd_jax.kernels._editing import embedded, in_focus, narrowed, normalised, resampled, trimmed  # noqa: F401
from nlrd_jax.kernels._optics import airy, confocal, from_mtf, moffat, widefield
from nlrd_jax.kernels._shapes import average, disk, gaussian, motion, shake

__all__ = [
    "airy",
    "average",
    "confocal",
    "disk",
    "from_mtf",
    "gaussian",
    "moffat",
    "motion",
    "resampled",
    "shake",
    "widefield",
]
