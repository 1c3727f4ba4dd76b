"""Point sources so much brighter than the scene that a smooth image would ring around them.

The image is split as `u = p + s`. The points `p` come from the `light` preset, which keeps intensity positive
and so conserves their flux. The model then restores `s` from `f - K p`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlrd_jax._apply.stages import each, stage, when
from nlrd_jax._numerics import spectral, stencils
from nlrd_jax._numerics.arrays import repeated
from nlrd_jax._numerics.shapes import AnyArray, AnyBandFlags, AnyBands, AnyData, AnyFlags, AnyPerBand, Number
from nlrd_jax.core._problems import Measurement
from nlrd_jax.core._running import run
from nlrd_jax.model_files import resolve
from nlrd_jax.physics._operator import Operator

# A source stands this many times further above its surroundings than ordinary values spread.
_CONTRAST = 3.0
# The background is a morphological opening by a box of this radius.
_RADIUS = 6
# Ripples beside a source reach this share of its peak, and its echoes, a kernel's length away, this.
_RIPPLES, _ECHOES = 0.03, 0.01


class Points(NamedTuple):
    """The sharp points, on the image's grid; their blur; and where that outshines the scene."""

    sharp: AnyArray
    blurred: AnyArray
    hidden: AnyArray


@stage()
def _peaks(f: Array, seen: Array, spread: Array) -> tuple[Array, Array]:
    """The background, and the pixels that stand far above it."""
    smooth = stencils.box_sum(jnp.where(seen, f, f.max()), 1) / 9
    background = stencils.dilated(-stencils.dilated(-smooth, _RADIUS), _RADIUS)
    return background, seen & (f - background > _CONTRAST * jnp.maximum(spread, background / 2))


@stage("scale", "reach")
def _separated(
    u: Array, background: Array, peaks: Array, spread: Array, operator: Operator, scale: int, reach: int
) -> Points:
    excess = u - repeated(background, scale, 2)
    near, far = (stencils.dilated(excess, n * scale * reach) for n in (1, 3))
    least = jnp.maximum(spread, jnp.maximum(_RIPPLES * near, _ECHOES * far))
    cores = (excess > least) & repeated(stencils.dilated(peaks, reach), scale, 2)
    sharp = jnp.where(stencils.dilated(cores, 1), jnp.maximum(excess, 0), 0)
    blurred = operator.on_grid(background).forward(spectral.fft(sharp))
    return Points(sharp, blurred, blurred > spread)


def find_points(
    gray: AnyBands,
    seen: AnyBandFlags,
    clipped: AnyBandFlags,
    ordinary: tuple[AnyPerBand, AnyPerBand],
    shared: Measurement,
    operator: Operator,
) -> Points | None:
    """The point sources of each band, or None if it is known that there are none.

    Args:
        ordinary: The gray levels between which each band's ordinary values lie.
        shared: The placed operator, the noise and the peak of every band.
        operator: The capture's, before it was placed on the grid.
    """
    reach = max(max(operator.extent) // 2, 1)

    def in_band(band: AnyData, seen: AnyFlags, clipped: AnyFlags, low: Number, high: Number) -> Points | None:
        f, spread = (band - low) * seen.astype(band.dtype), high - low

        def separated(background: AnyData, peaks: AnyFlags) -> Points:
            u = run(resolve("light"), shared._replace(f=f, mask=seen, clipped=clipped & seen)).u
            return _separated(u, background, peaks, spread, shared.operator, operator.scale, reach)

        def searched() -> Points | None:
            background, peaks = _peaks(f, seen, spread)
            return when(peaks.any(), separated, background, peaks)

        return when(f.max() > _CONTRAST * spread, searched)

    return each(in_band, gray, seen, clipped, *ordinary)
