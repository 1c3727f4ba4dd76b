"""The geometry of padding and tiles.

A scene sits in the corner of a periodic domain whose remainder is unobserved. A tile is a window on that
same domain, wrapping around where it must, so tiles agree with the untiled result up to the borders.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import irfftn, rfftn

from nlrd_jax._numerics.arrays import windows
from nlrd_jax._numerics.blocks import CELL
from nlrd_jax._numerics.shapes import Shape, Window
from nlrd_jax._numerics.spectral import frequencies
from nlrd_jax.core.model import Traits
from nlrd_jax.physics._borders import GAP, fast_side, open_grid, places, standard_grid

_UNTILED_PIXELS = {1: 2**22, 2: 1200**2, 3: 12_000_000}
# Two tiles of this size fit in 2 GB with any preset, and so does one of the next with `balanced`.
PAIRED_PIXELS, _LONE_PIXELS = 780_000, 2_600_000
_TILE_SIDES = {1: [2**20], 3: [384, 288, 224, 160, 128, 96, 64]}
# Rows of a multiple of 64 pixels collide in the cache.
_PLANE_GRIDS = (288, 400, 540, 648, 720, 800, 864, 900, 1000, 1080, 1200, 1296, 1440, 1620, 1800, 2000)
_MODEL_REACH = {1: 64, 2: 80, 3: 16}
_LONGEST_HALO = {1: 4096, 2: 608, 3: 32}
# A tiled volume uses no more of its PSF than this many voxels a side.
_WIDEST_PSF = 63
# About the weakest regularisation that the shipped models apply, and the tail that moves no pixel visibly.
_WIENER_WEIGHT = 0.003
_FADED = {1: 0.015, 2: 0.08, 3: 0.015}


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

    @classmethod
    def whole(cls, shape: Shape, domain: Shape) -> "Tiling":
        """One tile."""
        return cls(shape, domain, shape, (0,) * len(shape), domain)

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


def _halos(kernel: np.ndarray, scale: int, cell: int, model_reach: int) -> list[int]:
    """How far deblurring reaches along each axis: where the tail of the kernel's Wiener filter has faded.

    That is a few widths for a round blur, but some twenty lengths for a streak, whose spectrum has zeros.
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
        reach = np.count_nonzero(np.cumsum(profile[::-1]) > _FADED[kernel.ndim] ** 2)
        least = model_reach // scale + (k if kernel.ndim < 3 else k // 2)
        halos.append(cell * math.ceil(max(min(int(reach), longest), least) / cell))
    return halos


def affordable(kernel: np.ndarray, shape: Shape) -> np.ndarray:
    """The kernel, or its middle if a volume padded for all of it would not fit in memory."""
    if len(shape) < 3 or math.prod(open_grid(shape, kernel.shape)) <= _UNTILED_PIXELS[3]:
        return kernel
    return kernel[
        tuple(slice(max(k // 2 - _WIDEST_PSF // 2, 0), k // 2 + _WIDEST_PSF // 2 + 1) for k in kernel.shape)
    ]


class _Cut(NamedTuple):
    """One way to cut one axis."""

    side: int
    halo: int
    grid: int


def _cheapest(shape: Shape, choices: Sequence[Sequence[_Cut]], scale: int, most: float) -> Sequence[_Cut]:
    """The cuts that solve the fewest pixels within memory. Tiles that can go in pairs count for less."""

    def cost(cuts: Sequence[_Cut]) -> tuple[float, float]:
        pixels = math.prod(cut.grid * scale for cut in cuts)
        count = math.prod(math.ceil(n / cut.side) for n, cut in zip(shape, cuts, strict=True))
        # A small tile has overheads besides its halo.
        total = count * (pixels + 50_000) * (0.6 if pixels <= PAIRED_PIXELS else 1)
        # Nor is memory saved at any price: beyond the bound, a tile must still be worth its halo.
        return any(3 * cut.side < 2 * cut.halo for cut in cuts) * 10**9 + max(pixels - most, 0), total

    return min(itertools.product(*choices), key=cost)


def _evened(cut: _Cut, length: int, cell: int) -> _Cut:
    """As many tiles on the same grid, with the room that the last one would waste given to the halos."""
    unit = max(cell, 16)
    side = unit * math.ceil(length / math.ceil(length / cut.side) / unit)
    return (
        cut._replace(side=side, halo=cut.halo + (cut.side - side) // (2 * cell) * cell) if cut.halo else cut
    )


def plan_tiles(
    shape: Shape,
    kernel: np.ndarray,
    boundary: str,
    tile: int | None,
    scale: int = 1,
    traits: Traits | None = None,
) -> Tiling:
    """Cut a scene into tiles of about `tile` pixels a side or, by default, only if it is large.

    Tiles and halos are whole cells of the learned models, whose result depends on where the cells lie.
    `scale` is how much the result is enlarged, which counts against its size, as the model's `bulk` does.
    """
    ndim, traits = len(shape), traits if traits and len(shape) == 2 else Traits()
    most = _UNTILED_PIXELS[ndim] / scale**ndim
    domain = shape if boundary == "periodic" else standard_grid(shape, kernel.shape)
    if tile is None and math.prod(domain) <= most:
        return Tiling.whole(shape, domain)
    cell = max(traits.cell // math.gcd(traits.cell, scale), CELL)
    halos = _halos(kernel, scale, cell, traits.reach or _MODEL_REACH[ndim])
    margins = [2 * halo + k + GAP for halo, k in zip(halos, kernel.shape, strict=True)]

    def cut(axis: int, grid: int, side: int | None = None) -> _Cut:
        side = side or (grid - margins[axis]) // max(cell, 16) * max(cell, 16)
        is_whole = shape[axis] <= side or domain[axis] <= grid
        return _Cut(shape[axis], 0, domain[axis]) if is_whole else _Cut(side, halos[axis], grid)

    cuts: Sequence[_Cut]
    if ndim == 2 and tile is None:
        grids = [(*_PLANE_GRIDS, fast_side(margin + max(640 // scale, cell, 16))) for margin in margins]
        choices = [
            [cut(axis, n) for n in grids[axis] if n >= margins[axis] + max(cell, 16)] for axis in (0, 1)
        ]
        cheapest = _cheapest(shape, choices, scale, _LONE_PIXELS / traits.bulk)
        cuts = [_evened(one, n, cell) for one, n in zip(cheapest, shape, strict=True)]
    else:
        for side in [max(tile // cell, 1) * cell] if tile else [n // scale for n in _TILE_SIDES[ndim]]:
            # Rounding up to a fast size leaves room, which goes to the tile unless its size was given.
            cuts = [cut(axis, fast_side(side + margins[axis]), tile and side) for axis in range(ndim)]
            if math.prod(cut.grid for cut in cuts) <= most:
                break
    return Tiling(shape, domain, *zip(*cuts, strict=True))
