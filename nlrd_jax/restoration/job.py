"""A checked request to restore a scene, and the work on each of its tiles."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from nlrd_jax import kernels
from nlrd_jax.atomic import PathLike
from nlrd_jax.core.model import Model, check_count
from nlrd_jax.core.solution import Solution, Status
from nlrd_jax.core.solver import solve
from nlrd_jax.degradation import blur, check_boundary
from nlrd_jax.errors import DivergenceError, StabilityWarning
from nlrd_jax.model_files import resolve
from nlrd_jax.restoration.calibration import Calibration, along_bands, calibrate
from nlrd_jax.restoration.saturation import blown_out
from nlrd_jax.restoration.survey import Survey
from nlrd_jax.restoration.tiling import Shape, Tile, Tiling, padded_shape, plan_tiles


@dataclasses.dataclass(frozen=True)
class Job:
    """What to do to a scene. It holds no pixels, so it is cheap to send to a worker."""

    model: Model
    kernel: np.ndarray
    noise: Any
    data_range: float | None
    boundary: str
    tiling: Tiling

    def calibrate(self, found: Survey, *, allow_empty: bool = False) -> Calibration:
        """Settle everything that the tiles must agree on."""
        if not found.samples and not allow_empty:
            raise ValueError(
                "no pixel is observed; check the mask (True means observed) and the NaN in the image"
            )
        calibration = calibrate(found, self.noise, self.data_range)
        if calibration.flat:
            return calibration
        if any(k > n for k, n in zip(self.kernel.shape, self.tiling.shape, strict=True)):
            raise ValueError(
                f"the kernel, of shape {self.kernel.shape}, is larger than the image, of shape "
                f"{self.tiling.shape}; crop the kernel, or check that it belongs to this image"
            )
        if self.model.tol is None or self.tiling.count == 1:
            return calibration
        return dataclasses.replace(calibration, steps=self._stopping_steps(found, calibration))

    def _stopping_steps(self, found: Survey, calibration: Calibration) -> tuple[int, ...]:
        """Where the stopping rule ends on the sampled blocks. Tiles that each chose would show seams."""
        planes = [calibration.to_planes(calibration.to_gray(block)) for _, block in found.samples]
        grid = padded_shape(tuple(np.max([p.shape[1:] for p in planes], 0)), self.kernel.shape)
        counts = []
        for index, noise in enumerate(calibration.plane_noise):
            steps, stopped = 4, np.zeros(0, bool)
            while not stopped.any() and steps < self.model.steps:
                steps, moves, sizes = min(4 * steps, self.model.steps), 0.0, 0.0
                for block in (p[index] for p in planes):
                    padded = np.pad(
                        block,
                        [(0, g - n) for g, n in zip(grid, block.shape, strict=True)],
                        constant_values=np.nan,
                    )
                    change = self._solve(
                        padded, None, noise, calibration.peak, steps=steps, record="change"
                    ).record
                    size = np.nansum(block**2)
                    moves, sizes = moves + size * np.asarray(change) ** 2, sizes + size
                stopped = np.asarray(moves <= sizes * float(self.model.tol or 0) ** 2)
            counts.append(int(np.argmax(stopped)) + 1 if stopped.any() else self.model.steps)
        return tuple(counts)

    def _solve(
        self, plane: np.ndarray, clipped: np.ndarray | None, noise: float, peak: float, **options: Any
    ) -> Solution:
        observed = np.isfinite(plane)
        clipped = np.zeros_like(observed) if clipped is None else clipped
        if clipped.any() or not observed.all():
            options |= {"mask": observed, "clipped": clipped}
        with warnings.catch_warnings(action="ignore", category=StabilityWarning):
            solution = solve(
                self.model,
                plane.astype(np.float32),
                kernels.embedded(self.kernel, plane.shape),
                noise=noise,
                peak=peak,
                **options,
            )
        if solution.status == Status.UNSTABLE:
            raise DivergenceError(f"the solve is {solution.message}")
        return solution

    def restore_tile(self, tile: Tile, calibration: Calibration, parts: Sequence[np.ndarray]) -> np.ndarray:
        """The restored core of a tile, as float64 `(bands, *space)`, from the parts that it reads."""
        raw = tile.assemble(parts)
        core = (slice(None), *tile.inner)
        if calibration.flat or np.isnan(raw[core]).all():
            return np.broadcast_to(along_bands(calibration.low, raw), raw[core].shape).copy()

        def restored(plane: np.ndarray, clipped: np.ndarray | None, noise: float, index: int) -> np.ndarray:
            steps = None if calibration.steps is None else calibration.steps[index]
            return np.asarray(self._solve(plane, clipped, noise, calibration.peak, steps=steps).u, np.float64)

        clipped = raw >= along_bands(calibration.saturation, raw)
        gray = calibration.to_gray(raw)
        blown = np.zeros(tile.grid, bool)
        for band, band_clipped, span in zip(gray, clipped, calibration.span, strict=True):
            if band_clipped.any():
                blown |= blown_out(band, band_clipped, self.kernel, span, calibration.band_noise)
        gray[:, blown] = np.nan

        if len(gray) == 1:
            planes = [restored(gray[0], clipped[0], calibration.band_noise, 0)]
        else:
            # Planes mix the bands, so a band's own gaps and clipped pixels are first guessed from it alone.
            seen = np.isfinite(gray[~calibration.empty]).any(0)
            for band, band_clipped in zip(gray, clipped, strict=True):
                if (guessed := seen & (np.isnan(band) | band_clipped)).any():
                    alone = restored(band, band_clipped, calibration.band_noise, 0)
                    band[guessed] = np.fmax(blur(alone, self.kernel, "periodic"), band)[guessed]
            mixed = zip(calibration.to_planes(gray), calibration.plane_noise, strict=True)
            planes = [restored(plane, None, noise, index) for index, (plane, noise) in enumerate(mixed)]
        result = calibration.from_gray(calibration.from_planes(np.stack(planes)[core]))
        return np.where((clipped.any(0) & blown)[tile.inner], np.fmax(result, raw[core]), result)


def plan_job(
    shape: Shape,
    bands: int,
    kernel: Any,
    *,
    model: Model | PathLike = "balanced",
    noise: Any = None,
    boundary: str = "open",
    data_range: float | None = None,
    tile: int | None = None,
) -> Job:
    """Check the options of `restore` for a scene with this spatial shape."""
    check_boundary(boundary)
    if tile is not None:
        check_count("tile", tile, 16)
    if isinstance(kernel, str):
        raise ValueError(f"the kernel is the text {kernel!r}; pass an array, such as io.read_kernel(path)")
    kernel = np.ones((1,) * len(shape)) if kernel is None else kernels.trimmed(kernels.normalised(kernel))
    if kernel.ndim != len(shape):
        raise ValueError(
            f"the image has {len(shape)} spatial axes, {shape}, and the kernel has {kernel.ndim}; pass "
            "channel_axis for colour or bands (-1 for RGB), or a kernel with one axis for each spatial axis"
        )
    model = resolve(model)
    if len(shape) not in model.dimensions:
        raise ValueError(
            f"a {type(model).__name__} model cannot restore {len(shape)}-D data of shape {shape}; "
            "pass channel_axis if one axis holds colour or bands, or use model='tuned' for volumes and "
            "signals"
        )
    if noise is not None:
        noise = np.asarray(noise, np.float64)
        if noise.shape not in ((), (bands,)) or not np.all(np.isfinite(noise) & (noise >= 0)):
            raise ValueError(
                f"noise is {noise}; give a standard deviation of 0 or more, or one for each channel"
            )
    if data_range is not None and not 0 < data_range < np.inf:
        raise ValueError(f"data_range is {data_range}; give the positive full scale, such as 255, or None")
    return Job(model, kernel, noise, data_range, boundary, plan_tiles(shape, kernel, boundary, tile))
