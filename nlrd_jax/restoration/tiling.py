"""The geometry of padding and tiles.

A scene sits in the corner of a periodic domain whose remainder is unobserved. A tile is a window on that
same domain, wrapping around where it must, so tiles agree with the untiled result up to the borders.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.fft import irfftn, next_fast_len, rfftn

from nlrd_jax.core.spectral import Shape, frequencies
from nlrd_jax.restoration.survey import Window, windows

# Few sizes, so that a folder of mixed images compiles few shapes. None is a power of two, whose strides
# collide in the cache, and each leaves room for a kernel beyond a popular image size.
_LADDER = (144, 288, 400, 540, 720, 1080)
_SQUARE_UP_TO = 400
_GAP = 8
_UNTILED_PIXELS = {1: 2**22, 2: 1200**2, 3: 160**3}
_TILE_SIDE = {1: 2**20, 2: 640, 3: 96}
_MODEL_REACH = {1: 64, 2: 80, 3: 16}
_LONGEST_HALO = {1: 4096, 2: 608, 3: 32}
# About the weakest regularisation that the shipped models apply, and the tail that moves no pixel visibly.
_WIENER_WEIGHT = 0.003
_FADED = 0.015


def _fast(n: int) -> int:
    return 16 * next_fast_len(math.ceil(n / 16), real=True)


def padded_shape(shape: Shape, kernel_shape: Shape) -> Shape:
    """The periodic domain for a scene with open borders."""
    needed = [n + k + _GAP for n, k in zip(shape, kernel_shape, strict=True)]
    if len(shape) != 2:
        return tuple(map(_fast, needed))
    if max(needed) <= _SQUARE_UP_TO:
        needed = [max(needed)] * 2
    return tuple(next((side for side in _LADDER if side >= n), _fast(n)) for n in needed)


@dataclasses.dataclass(frozen=True)
class Tile:
    """One solve.

    Attributes:
        core: The part of the scene that this tile restores.
        inner: Where that part lies in the tile's grid.
        sources: The parts of the scene that it reads.
        targets: Where each of those lies in the tile's grid. The rest of the grid is unobserved.
        grid: The shape that is solved.
    """

    core: Window
    inner: Window
    sources: list[Window]
    targets: list[Window]
    grid: Shape

    def assemble(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Lay the parts, each `(bands, *space)`, on the grid, with NaN elsewhere."""
        result = np.full((len(parts[0]), *self.grid), np.nan)
        for part, target in zip(parts, self.targets, strict=True):
            result[:, *target] = part
        return result


@dataclasses.dataclass(frozen=True)
class Tiling:
    """How a scene is cut up. An axis with no halo is solved whole."""

    shape: Shape
    domain: Shape
    sides: Shape
    halo: Shape
    grid: Shape

    @property
    def count(self) -> int:
        return math.prod(math.ceil(n / side) for n, side in zip(self.shape, self.sides, strict=True))

    def _runs(self, axis: int, span: slice) -> list[tuple[slice, slice]]:
        """The stretches of the scene within the halo of `span`, and their places in the grid."""
        n, period, halo = self.shape[axis], self.domain[axis], self.halo[axis]
        start, stop = span.start - halo, span.stop + halo
        overlaps = [(max(start, shift), min(stop, shift + n), shift) for shift in (-period, 0, period)]
        return [
            (slice(a - shift, b - shift), slice(a - start, b - start)) for a, b, shift in overlaps if a < b
        ]

    def __iter__(self) -> Iterator[Tile]:
        for core in windows(self.shape, self.sides):
            boxes = list(itertools.product(*(self._runs(axis, span) for axis, span in enumerate(core))))
            inner = tuple(slice(h, h + s.stop - s.start) for h, s in zip(self.halo, core, strict=True))
            sources, targets = ([tuple(run[side] for run in box) for box in boxes] for side in (0, 1))
            yield Tile(core, inner, sources, targets, self.grid)


def _halos(kernel: np.ndarray) -> list[int]:
    """How far deblurring reaches along each axis: where the tail of the kernel's Wiener filter has faded.

    That is a few widths for a round blur, but some thirty lengths for a streak, whose spectrum has zeros.
    """
    longest = _LONGEST_HALO[kernel.ndim]
    grid = [_fast(2 * longest + 2 * k) for k in kernel.shape]
    otf = rfftn(kernel, grid)
    laplacian = sum(4 * np.sin(omega / 2) ** 2 for omega in frequencies(tuple(grid)))
    energy = irfftn(otf.conj() / (np.abs(otf) ** 2 + _WIENER_WEIGHT * laplacian), grid) ** 2
    halos = []
    for axis, (n, k) in enumerate(zip(grid, kernel.shape, strict=True)):
        distance = np.abs((np.arange(n) + k // 2 + n // 2) % n - n // 2)
        profile = np.bincount(distance, np.moveaxis(energy, axis, 0).reshape(n, -1).sum(1))
        reach = np.count_nonzero(np.cumsum(profile[::-1]) > _FADED**2)
        halos.append(max(min(int(reach), longest), _MODEL_REACH[kernel.ndim] + k))
    return halos


def plan_tiles(shape: Shape, kernel: np.ndarray, boundary: str, tile: int | None) -> Tiling:
    """Cut a scene into tiles of `tile` pixels a side or, by default, only if it is large."""
    ndim = len(shape)
    domain = shape if boundary == "periodic" else padded_shape(shape, kernel.shape)
    if tile is None and math.prod(domain) <= _UNTILED_PIXELS[ndim]:
        return Tiling(shape, domain, shape, (0,) * ndim, domain)
    axes = []
    for n, period, k, halo in zip(shape, domain, kernel.shape, _halos(kernel), strict=True):
        side = tile or _TILE_SIDE[ndim]
        grid = _fast(side + 2 * halo + k + _GAP)
        if n <= side or period <= grid:
            axes.append((n, 0, period))
        else:
            # Rounding up to a fast size leaves room, which goes to the tile unless its size was given.
            axes.append((tile or (grid - 2 * halo - k - _GAP) // 16 * 16, halo, grid))
    sides, halos, grids = zip(*axes, strict=True)
    return Tiling(shape, domain, sides, halos, grids)
