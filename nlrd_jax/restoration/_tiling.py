"""The geometry of padding and tiles.

A scene sits in the corner of a periodic domain whose remainder is unobserved. A tile is a window on that
same domain, wrapping around where it must, so tiles agree with the untiled result up to the borders.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.fft import irfftn, rfftn

from nlrd_jax._numerics.blocks import CELL
from nlrd_jax._numerics.spectral import Shape, frequencies
from nlrd_jax._observation.survey import Window, windows
from nlrd_jax.physics._borders import GAP, fast_side, open_grid, places

# Few sizes, so that a folder of mixed images compiles few shapes. None is a power of two, whose strides
# collide in the cache, and each leaves room for a kernel beyond a popular image size.
_LADDER = (144, 288, 400, 540, 720, 1080)
_SQUARE_UP_TO = 400
_UNTILED_PIXELS = {1: 2**22, 2: 1200**2, 3: 12_000_000}
_TILE_SIDES = {1: [2**20], 2: [640], 3: [384, 288, 224, 160, 128, 96, 64]}
_MODEL_REACH = {1: 64, 2: 80, 3: 16}
_LONGEST_HALO = {1: 4096, 2: 608, 3: 32}
# A tiled volume uses no more of its PSF than this many voxels a side.
_WIDEST_PSF = 63
# About the weakest regularisation that the shipped models apply, and the tail that moves no pixel visibly.
_WIENER_WEIGHT = 0.003
_FADED = 0.015


def enlarged(window: Window, scale: int) -> Window:
    """Where a window of the data lies in the result."""
    return tuple(slice(scale * span.start, scale * span.stop) for span in window)


def standard_grid(shape: Shape, kernel_shape: Shape) -> Shape:
    """The periodic domain for a scene with open borders, rounded up to one of few sizes."""
    if len(shape) != 2:
        return open_grid(shape, kernel_shape)
    needed = [n + k + GAP for n, k in zip(shape, kernel_shape, strict=True)]
    if max(needed) <= _SQUARE_UP_TO:
        needed = [max(needed)] * 2
    return tuple(next((side for side in _LADDER if side >= n), fast_side(n)) for n in needed)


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

    def places(self, tile: Tile) -> list[np.ndarray]:
        """The coordinates in the scene of a tile's grid, along each axis."""
        starts = [core.start - inner.start for core, inner in zip(tile.core, tile.inner, strict=True)]
        return list(map(places, starts, self.grid, self.shape, self.domain))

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


def _halos(kernel: np.ndarray, scale: int = 1) -> list[int]:
    """How far deblurring reaches along each axis: where the tail of the kernel's Wiener filter has faded.

    That is a few widths for a round blur, but some thirty lengths for a streak, whose spectrum has zeros.
    """
    longest = _LONGEST_HALO[kernel.ndim]
    grid = [fast_side(2 * longest + 2 * k) for k in kernel.shape]
    otf = rfftn(kernel, grid)
    laplacian = sum(4 * np.sin(omega / 2) ** 2 for omega in frequencies(tuple(grid)))
    energy = irfftn(otf.conj() / (np.abs(otf) ** 2 + _WIENER_WEIGHT * laplacian), grid) ** 2
    halos = []
    for axis, (n, k) in enumerate(zip(grid, kernel.shape, strict=True)):
        distance = np.abs((np.arange(n) + k // 2 + n // 2) % n - n // 2)
        profile = np.bincount(distance, np.moveaxis(energy, axis, 0).reshape(n, -1).sum(1))
        reach = np.count_nonzero(np.cumsum(profile[::-1]) > _FADED**2)
        least = _MODEL_REACH[kernel.ndim] // scale + (k if kernel.ndim < 3 else k // 2)
        halos.append(CELL * math.ceil(max(min(int(reach), longest), least) / CELL))
    return halos


def affordable(kernel: np.ndarray, shape: Shape) -> np.ndarray:
    """The kernel, or its middle if a volume padded for all of it would not fit in memory."""
    if len(shape) < 3 or math.prod(open_grid(shape, kernel.shape)) <= _UNTILED_PIXELS[3]:
        return kernel
    return kernel[
        tuple(slice(max(k // 2 - _WIDEST_PSF // 2, 0), k // 2 + _WIDEST_PSF // 2 + 1) for k in kernel.shape)
    ]


def plan_tiles(shape: Shape, kernel: np.ndarray, boundary: str, tile: int | None, scale: int = 1) -> Tiling:
    """Cut a scene into tiles of about `tile` pixels a side or, by default, only if it is large.

    Tiles and halos are whole cells of the learned models, whose result depends on where the cells lie.
    `scale` is how much the result is enlarged, which counts against its size.
    """
    ndim = len(shape)
    most = _UNTILED_PIXELS[ndim] / scale**ndim
    domain = shape if boundary == "periodic" else standard_grid(shape, kernel.shape)
    if tile is None and math.prod(domain) <= most:
        return Tiling(shape, domain, shape, (0,) * ndim, domain)
    reaches = _halos(kernel, scale)
    for side in [tile // CELL * CELL] if tile else [n // scale // CELL * CELL for n in _TILE_SIDES[ndim]]:
        axes = []
        for n, period, k, halo in zip(shape, domain, kernel.shape, reaches, strict=True):
            grid = fast_side(side + 2 * halo + k + GAP)
            if n <= side or period <= grid:
                axes.append((n, 0, period))
            else:
                # Rounding up to a fast size leaves room, which goes to the tile unless its size was given.
                axes.append((side if tile else (grid - 2 * halo - k - GAP) // 16 * 16, halo, grid))
        sides, halos, grids = zip(*axes, strict=True)
        if math.prod(grids) <= most:
            break
    return Tiling(shape, domain, sides, halos, grids)
