"""A kernel of any shape, found from coarse scales to fine."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import ndimage

from nlrd_jax import kernels
from nlrd_jax._estimate.blind import edges, scales
from nlrd_jax._estimate.blind.areas import best_windows
from nlrd_jax._networks.weights import load
from nlrd_jax._numerics.compiling import paired_jit, quick_jit
from nlrd_jax._numerics.shapes import Plane, Psf
from nlrd_jax._numerics.threads import side_by_side
from nlrd_jax.physics._borders import padded

# Few shapes, so that little is compiled: the grids for small areas, and for each side of kernel.
_SMALL_GRID = 144
_GRIDS = {32: 288, 48: 288, 112: 480, 160: 576}
_MARGIN = 16
# A search starts where its support is this small, or else at the coarsest level that leaves enough picture.
_COARSEST_SUPPORT, _COARSEST_LEVEL = 5, 9
# A coarse scale is left once a round changes the kernel by less than this share. A long and faint
# blur emerges slowly, so the widest search waits for less.
_CONVERGED, _CONVERGED_IF_WIDE = 0.09, 0.05
# The most rounds at a scale. A kernel that went astray at the coarsest can still recover at the middle ones.
_ROUNDS, _PATIENT = 4, 12
# A trail is this many gray levels over the median, and has under this share of the median weight.
_BRIGHT, _DOUBTED = 40.0, 0.4

_equations = quick_jit(edges.equations, ["side"])
_improved = paired_jit(edges.improved)


def _widest(side: int) -> int:
    """The sides that share a grid share their programs too."""
    return max(other for other, grid in _GRIDS.items() if grid == _GRIDS[side])


def _summed(parts: Sequence[edges.Normal], side: int) -> edges.Normal:
    """The equations of all areas, for a kernel of this side."""
    own, cross, chance = jax.tree.map(lambda *terms: sum(map(np.asarray, terms)), *parts)
    cut = (len(cross) - side) // 2
    middle, twice = slice(cut, cut + side), slice(2 * cut, 2 * (cut + side))
    return edges.Normal(own[twice, twice], cross[middle, middle], chance)


class Pyramid:
    """Some areas of a picture and their noise. Level 0 is their own scale, and each is √2 coarser."""

    def __init__(self, areas: Sequence[Plane], noise: float) -> None:
        self.noise, self._levels = noise, {0: areas}

    def windows(self, level: int, grid: int, count: int) -> list[Plane]:
        """The best parts of a level, each on a grid of at most this size."""
        if level not in self._levels:
            self._levels[level] = [scales.shrunk(area, scales.RATIO**-level) for area in self._levels[0]]
        windows = best_windows(self._levels[level], grid - _MARGIN, count)
        needed = max(max(window.shape) for window in windows) + _MARGIN
        grid = _SMALL_GRID if needed <= _SMALL_GRID and grid == min(_GRIDS.values()) else grid
        return [padded(window, (grid, grid), np.nan) for window in windows]

    def without_trails(self, level: int, count: int, kernel: Psf) -> list[Plane]:
        """The best windows, less the bright marks that the model weighs little under this kernel."""
        grid, windows = min(_GRIDS.values()), []
        for area in self.windows(level, grid, count):
            given = edges.posed(
                area, kernels.embedded(kernel, area.shape), self.noise / scales.RATIO**level, 3
            )
            weights, seen = np.asarray(_equations(load("edges"), given, _widest(32))[2]), np.isfinite(area)
            if seen.any():
                # Every sharp edge speaks against a kernel that is too wide, so the darker ones must stay.
                is_bright = ndimage.maximum_filter(area > np.median(area[seen]) + _BRIGHT, 7)
                is_doubted = ndimage.maximum_filter(weights < _DOUBTED * np.median(weights[seen]), 3)
                area = np.where(is_bright & is_doubted, np.nan, area)
            windows.append(area)
        return windows


class Estimate(NamedTuple):
    """A search that has reached some level, and will keep within `support` pixels at the finest."""

    kernel: Psf
    level: int
    support: int

    @classmethod
    def begun(cls, support: int) -> "Estimate":
        level = min(max(round(2 * math.log2(support / _COARSEST_SUPPORT)), 0), _COARSEST_LEVEL)
        return cls(np.ones((1, 1)), level + 1, support)

    def array_side(self, factor: float, level: int) -> int:
        needed = min(max(self.kernel.shape) * factor + 6, self.support / scales.RATIO**level + 4)
        return next((side for side in _GRIDS if side >= needed), max(_GRIDS))

    def refined(self, pyramid: Pyramid, rounds: int, windows: int, finer: bool = False) -> "Estimate":
        """After some more rounds, at this level or at the next."""
        level, factor = (self.level - 1, scales.RATIO) if finer else (self.level, 1.0)
        side, model, scale = self.array_side(factor, level), load("edges"), scales.RATIO**-level
        kernel, areas = (
            scales.enlarged(self.kernel, side, factor),
            pyramid.windows(level, _GRIDS[side], windows),
        )
        tolerance = _CONVERGED if self.support < 100 else _CONVERGED_IF_WIDE
        for done in range(0 if finer else 2, rounds if finer else rounds + 2):
            whole = kernels.embedded(kernel, areas[0].shape)
            posed = [edges.posed(area, whole, pyramid.noise * scale, done) for area in areas]
            normal = _summed(
                side_by_side(lambda area: jax.device_get(_equations(model, area, _widest(side))[0]), posed),
                side,
            )
            allowed = scales.room_to_grow(kernel, self.support * scale)
            before = kernel
            kernel = scales.cleaned(np.asarray(_improved(model, normal, kernel.astype("f4"), allowed), float))
            if level and np.linalg.norm(kernel - before) < tolerance * np.linalg.norm(kernel):
                break
        return Estimate(kernels.trimmed(np.pad(kernel, (0, 1))), level, self.support)

    def descent_to(self, level: int, pyramid: Pyramid, windows: int) -> "Estimate":
        estimate = self
        while estimate.level > level:
            rounds = _PATIENT if 2 < estimate.level < 7 else _ROUNDS
            estimate = estimate.refined(pyramid, rounds, windows, finer=True)
        return estimate
