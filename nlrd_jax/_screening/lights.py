"""Stars and lamps: points so much brighter than the scene that a smooth image rings around them.

They are sharpened apart, by a model that keeps light positive, and their light is taken out of the image.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import ndimage

from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.arrays import repeated
from nlrd_jax._numerics.compiling import tuned_jit
from nlrd_jax._numerics.shapes import Flags, PerBand, Plane, Psf
from nlrd_jax.core._problems import Measurement
from nlrd_jax.core._running import run
from nlrd_jax.model_files import resolve
from nlrd_jax.physics._operator import Operator

# A light stands this many times further above its surroundings than ordinary values spread.
_CONTRAST, _CLIPPED_CONTRAST = 3.0, 1.25


class Lights(NamedTuple):
    """The sharp points, and the image without their light. It is unobserved where they outshine it.

    There, nothing says that the scene is darker than around them, which `floor` states.
    """

    points: Plane
    remainder: Plane
    floor: Plane


def _grown(region: Flags, size: int | list[int]) -> Flags:
    return ndimage.maximum_filter(region, size, mode="wrap")


@tuned_jit
def _blurred(points: jax.Array, like: jax.Array, operator: Operator) -> jax.Array:
    return operator.on_grid(like).forward(spectral.fft(points))


def _background(band: Plane, window: list[int]) -> Plane:
    """What remains when all that is smaller than `window` is levelled."""
    known = np.where(np.isnan(band), np.nanmax(band), band).astype(np.float32)
    return ndimage.grey_opening(ndimage.uniform_filter(known, 3, mode="wrap"), window, mode="wrap")


def may_hold_lights(brightest: PerBand, spread: PerBand) -> bool:
    """Whether bands that do not clip reach far enough beyond their ordinary values."""
    return bool(np.any(brightest > _CONTRAST * spread))


def separate(
    band: Plane, measured: Callable[[], Measurement], kernel: Psf, spread: float, clipped: Flags, blown: Flags
) -> Lights | None:
    """Find the lights of one band, which has darkness at 0.

    Args:
        measured: Gives the band's measurement. Most bands have no lights, and need none.
        spread: How far ordinary values reach.
        blown: The surroundings of clipped pixels that must be far brighter than they show.
    """
    # A clipped point is brighter than it shows, so it need not stand out as far.
    contrast = _CLIPPED_CONTRAST if clipped.any() else _CONTRAST
    if not (blown & clipped).any() and not np.fmax.reduce(band, None) > contrast * spread:
        return None
    window = [max(min(k, 15) // 2 * 2 + 1, 9) for k in kernel.shape]
    background = _background(band, window)
    contrasts = np.where(clipped, _CLIPPED_CONTRAST, _CONTRAST)
    seeds = (blown & clipped) | (band - background > contrasts * np.maximum(spread, background / 2))
    if not seeds.any():
        return None
    measurement = measured()
    light = np.asarray(run(resolve("light"), measurement).u)
    # The points are on the result's grid, which may be finer.
    scale = len(light) // len(band)
    excess, reach = light - repeated(background, scale, 2), [k // 2 * 2 + 1 for k in kernel.shape]
    # Ripples beside a light are not lights, nor are its fainter echoes, a kernel's length away.
    near, far = (ndimage.maximum_filter(excess, [m * scale * n for n in reach], mode="wrap") for m in (1, 3))
    least = np.maximum(spread, np.maximum(0.03 * near, 0.01 * far))
    cores = (excess > least) & repeated(_grown(seeds, reach), scale, 2)
    points = np.where(_grown(cores, 3), np.maximum(excess, 0), 0)
    # A light too broad to be a point is left unobserved with its halo, and its clipped shape is put back.
    halos, _ = ndimage.label(blown)
    broad = np.isin(halos, halos[blown & clipped & (background > 0.9 * band)])
    points[repeated(_grown(broad, reach), scale, 2)] = 0
    glare = np.asarray(_blurred(points.astype(np.float32), measurement.f, measurement.operator))
    hidden = (seeds & clipped) | (glare > spread) | broad
    floor = np.where(_grown(hidden, 3), np.minimum(background, spread) - spread / 2, -np.inf)
    floor = np.where(broad & clipped, band, floor)
    return Lights(points, np.where(hidden, np.nan, band - glare), floor)
