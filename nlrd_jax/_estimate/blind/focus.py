"""A map of a picture's focus."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage

from nlrd_jax._estimate.blind import focus_network
from nlrd_jax._estimate.blind.focus_network import CELL
from nlrd_jax._networks.weights import load
from nlrd_jax._numerics.arrays import windows
from nlrd_jax._numerics.compiling import paired_jit
from nlrd_jax._numerics.shapes import Bands, Plane, Shape, Window
from nlrd_jax._numerics.threads import in_order
from nlrd_jax.physics._defocus import Defocus

# The network reads squares of one size, so that it compiles once, and sees this far around what it maps.
_GRID, _HALO = 320, 32
SIDE = _GRID - 2 * _HALO
_FADE = 16
_MOST_PIXELS = 64_000_000

_read = paired_jit(focus_network.read)


def _gray(bands: Bands) -> Plane:
    """The mean of the bands, with each gap taken from the nearest pixel."""
    seen = np.isfinite(bands)
    gray = (np.where(seen, bands, 0).sum(0) / seen.sum(0).clip(1)).astype(np.float32)
    if seen.all() or not seen.any():
        return gray
    return gray[*ndimage.distance_transform_edt(~seen.any(0), return_distances=False, return_indices=True)]


def can_map(shape: Shape) -> bool:
    """The network needs some room to see in, and the luminance of the whole picture must fit in memory."""
    return min(shape) >= 2 * _HALO and math.prod(shape) <= _MOST_PIXELS


def _stretched(parts: Sequence[Plane]) -> list[Plane]:
    low, high = np.quantile(np.concatenate([part[::3, ::3].ravel() for part in parts]), [0.002, 0.998])
    # A photograph's black stays black, as in training. Other values are stretched.
    low = 0 if 0 <= low < 0.6 * high else low
    return [((part - low) * (235 / (high - low or 1))).clip(0, 300) for part in parts]


def _periodic(square: Plane) -> Plane:
    """A square with its opposite rims faded into each other, since a sharp seam would pass for focus."""
    ramp = np.sin(np.pi / 2 * (np.arange(2 * _FADE)[:, None] + 0.5) / (2 * _FADE)) ** 2
    for _ in range(2):
        rim = ramp * square[: 2 * _FADE] + (1 - ramp) * square[-2 * _FADE :]
        square = np.concatenate([rim[_FADE:], square[2 * _FADE : -2 * _FADE], rim[:_FADE]]).T
    return np.ascontiguousarray(square, np.float32)


def _map_of(gray: Plane) -> Defocus:
    shape, cells = gray.shape, [-(-n // CELL) for n in gray.shape]
    gray = np.pad(gray, [(_HALO, _HALO + -n % SIDE) for n in shape], "symmetric")
    padded = np.pad(gray, _FADE, "symmetric")
    inner = (slice(_HALO // CELL, -_HALO // CELL),) * 2

    def square(core: Window) -> np.ndarray:
        part = _periodic(padded[tuple(slice(s.start, s.start + _GRID + 2 * _FADE) for s in core)])
        return np.dstack(_read(load("focus"), part)[1:])[inner]

    whole = np.zeros((*((n - 2 * _HALO) // CELL for n in gray.shape), 2), np.float32)
    cores = list(windows(shape, (SIDE, SIDE)))
    for core, values in zip(cores, in_order(square, cores, 2), strict=True):
        whole[tuple(slice(s.start // CELL, (s.start + SIDE) // CELL) for s in core)] = values
    whole = whole[: cells[0], : cells[1]]
    return Defocus(whole[..., 0].clip(0, 7.59), kept=whole[..., 1])


def of_parts(parts: Sequence[Bands]) -> list[Defocus]:
    """The maps of some parts of one picture."""
    return list(map(_map_of, _stretched(list(map(_gray, parts)))))


def mapped(read: Callable[[Window], Bands], shape: Shape) -> Defocus:
    """The map of a whole picture."""
    gray = np.concatenate([_gray(read(strip)) for strip in windows(shape, (512, shape[1]))])
    found = _map_of(*_stretched([gray]))
    # A sharp subject's outline shares its cells with the background, and would get a rim.
    return Defocus(found.radii, kept=ndimage.maximum_filter(found.kept, 3))
