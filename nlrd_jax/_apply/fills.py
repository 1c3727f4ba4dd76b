"""Fill values: numbers that stand for no data, though their file does not say so."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nlrd_jax._apply.stages import may_be, stage
from nlrd_jax._numerics.arrays import quantiles, subsampled
from nlrd_jax._numerics.shapes import AnyBandFlags, AnyBands

# What programs conventionally write for no data.
_SENTINELS = np.array([-99.0, -999, -9999, -32767, -32768, -99999, -999999, 99999, 999999])
# So is any value that exceeds both this, and this many times the usual values.
_ABSURD = 1e12


def _of_band(band: Array) -> Array:
    """Conventional or absurd values that lie far outside the range of all the others."""
    seen = jnp.isfinite(band)
    values = jnp.where(seen, band, jnp.nan)
    is_inner = (values > jnp.nanmin(values)) & (values < jnp.nanmax(values))
    (usual,) = quantiles(subsampled(jnp.where(is_inner, jnp.abs(band), jnp.nan).ravel()), (0.9,))
    is_absurd = (usual > 0) & (jnp.abs(band) > _ABSURD * jnp.maximum(usual, 1))
    is_candidate = seen & (is_absurd | jnp.isin(band, _SENTINELS))
    others = jnp.where(is_candidate, jnp.nan, values)
    distance = jnp.maximum(jnp.nanmin(others) - band, band - jnp.nanmax(others))
    return is_candidate & (distance > jnp.maximum(jnp.abs(band) / 4, 3 * jnp.nanstd(others)))


@stage(double=True)
def _masked(bands: Array) -> tuple[AnyBands, AnyBandFlags]:
    found = jax.vmap(_of_band)(jax.lax.stop_gradient(bands))
    return jnp.where(found, jnp.nan, bands), found


def without_fills(bands: AnyBands) -> tuple[AnyBands, AnyBandFlags | None]:
    """The bands with NaN in place of their fill values, and where those were, if there may be any."""
    if not may_be((bands <= _SENTINELS[0]).any() | (bands >= _SENTINELS[-2]).any()):
        return bands, None
    masked, found = _masked(bands)
    return (masked, found) if may_be(found.any()) else (bands, None)
