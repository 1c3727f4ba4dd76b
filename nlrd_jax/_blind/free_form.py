"""A kernel of any shape, found from coarse scales to fine."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from nlrd_jax import kernels
from nlrd_jax._blind import cartoon, edges, scales
from nlrd_jax._blind.areas import best_windows
from nlrd_jax._numerics.compiling import quick_jit, tuned_jit
from nlrd_jax._numerics.shapes import Plane, Psf
from nlrd_jax._support.threads import side_by_side
from nlrd_jax.physics._borders import padded

# Few shapes, so that little is compiled: the grids for small areas, and for each side of kernel.
_SMALL_GRID = 144
_GRIDS = {32: 288, 48: 288, 112: 480}
_MARGIN = 16
_PATIENCE, _PATIENT_SIDE, _PATIENT_GRID = 60, 64, 400
_COARSEST_SUPPORT = 5
# A coarse scale is left once a round changes the kernel by less than this share. A long and faint
# blur emerges slowly, so the widest search waits for less.
_SETTLED, _SETTLED_IF_WIDE = 0.09, 0.05

_equations = tuned_jit(edges.equations, ["side"])
_improved = quick_jit(edges.improved)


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
        grid = _SMALL_GRID if needed <= _SMALL_GRID and grid < max(_GRIDS.values()) else grid
        return [padded(window, (grid, grid), np.nan) for window in windows]


class Estimate(NamedTuple):
    """A search that has reached some level, and will keep within `support` pixels at the finest."""

    kernel: Psf
    level: int
    support: int

    @classmethod
    def begun(cls, support: int) -> "Estimate":
        return cls(np.ones((1, 1)), max(round(2 * math.log2(support / _COARSEST_SUPPORT)), 0) + 1, support)

    def array_side(self, factor: float, level: int) -> int:
        needed = min(max(self.kernel.shape) * factor + 6, self.support / scales.RATIO**level + 4)
        return next((side for side in _GRIDS if side >= needed), max(_GRIDS))

    def refined(self, pyramid: Pyramid, rounds: int, windows: int, finer: bool = False) -> "Estimate":
        """After some more rounds, at this level or at the next."""
        level, factor = (self.level - 1, scales.RATIO) if finer else (self.level, 1.0)
        side, model, scale = self.array_side(factor, level), edges.shipped(), scales.RATIO**-level
        kernel, areas = (
            scales.enlarged(self.kernel, side, factor),
            pyramid.windows(level, _GRIDS[side], windows),
        )
        settled = _SETTLED if self.support < 100 else _SETTLED_IF_WIDE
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
            if level and np.linalg.norm(kernel - before) < settled * np.linalg.norm(kernel):
                break
        return Estimate(kernels.trimmed(np.pad(kernel, (0, 1))), level, self.support)

    def l0_descent_to(self, level: int, pyramid: Pyramid, windows: int) -> "Estimate":
        """Like `descent_to`, by cartoons. Edges cost less at each round, so that ever more of them count."""
        estimate, support = self, self.support
        model = cartoon.Cartoon(price=max(260 / 1.1 ** (5 * (self.begun(support).level - self.level)), 20.0))
        for now in range(estimate.level - 1, level - 1, -1):
            side, reach = estimate.array_side(scales.RATIO, now), support / scales.RATIO**now
            kernel, areas = (
                scales.enlarged(estimate.kernel, side),
                pyramid.windows(now, _GRIDS[side], windows),
            )
            for _ in range(5):
                whole = kernels.embedded(kernel, areas[0].shape)
                parts = [cartoon.equations(model, edges.posed(a, whole, 0, 0), _widest(side)) for a in areas]
                found = cartoon.improved(
                    _summed(parts, side), kernel.astype("f4"), scales.room_to_grow(kernel, reach)
                )
                kernel, model = (
                    scales.cleaned(np.asarray(found, float)),
                    model.replace(price=max(model.price / 1.1, 20.0)),
                )
            estimate = Estimate(kernels.trimmed(np.pad(kernel, (0, 1))), now, support)
        return estimate

    def l0_polished(self, pyramid: Pyramid) -> "Estimate":
        """After many cartoons of the strongest edges alone, with no bound on where the kernel grows.

        A long path on a busy picture tends to stick with its light in a few spots, and is slow to spread.
        """
        kernel, model = scales.enlarged(self.kernel, _PATIENT_SIDE, 1.0), cartoon.Cartoon()
        (area,), allowed = pyramid.windows(self.level, _PATIENT_GRID, 1), np.ones(kernel.shape, "f4")
        for _ in range(_PATIENCE):
            given = edges.posed(area, kernels.embedded(kernel, area.shape), 0, 0)
            normal = cartoon.equations(model, given, _PATIENT_SIDE)
            found = cartoon.least_squares(normal, kernel.astype("f4"), allowed, 0.3, 1.0)
            kernel = scales.paths(np.asarray(found, float))
        return self._replace(kernel=kernels.trimmed(np.pad(kernel, (0, 1))))

    def descent_to(self, level: int, pyramid: Pyramid, windows: int) -> "Estimate":
        estimate = self
        while estimate.level > level:
            estimate = estimate.refined(pyramid, 4, windows, finer=True)
        return estimate
