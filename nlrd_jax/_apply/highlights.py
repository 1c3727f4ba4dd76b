"""Saturated highlights, such as street lights at night.

A clipped pixel is only a lower bound, and the data term treats it as one. But a source that is many times
full scale turns small errors of the kernel into rings, so it is not deconvolved at all. Its pixels leave
the data term. Its clipped shape is the true shape dilated by the kernel, so an erosion by the kernel
restores that, and replaces the solver's result there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nlrd_jax._apply.stages import on_grid, stage, when
from nlrd_jax._numerics import spectral, stencils
from nlrd_jax._numerics.arrays import along_bands
from nlrd_jax._numerics.shapes import (
    AnyArray,
    AnyBands,
    AnyData,
    AnyFlags,
    AnyPerBand,
    Field,
    Number,
)
from nlrd_jax.physics._blurs import is_undersampled

# The erosion is a rank filter: of this many samples of the kernel, it takes the value with this rank.
_TAPS, _RANK = 16, 3
# In pixels: the rim of a highlight that is left out too, and how far the kernel's error is allowed for.
_RIM, _REACH = 3, 40
# Above this share of full scale a camera compresses intensities, so that no kernel fits.
_SHOULDER = 0.72
# The kernel's error near a highlight, as a share of the local contrast.
_ERROR = 0.4
# Up to this many times full scale, a source is restored well from its lower bound.
_STEEP = 1.5
# The standard deviations by which noise may add to a step between neighbours.
_CHANCE = 4.0
# Where the surroundings exceed this share of full scale, clipping is mere overexposure, as of white paper.
_DARK = 0.45


class Highlights(NamedTuple):
    """The treatment of a tile's highlights, in gray levels.

    Attributes:
        hidden: The pixels that leave the data term.
        error: The noise that is added to the data term around them.
        share: How far `eroded` replaces the solver's result.
    """

    hidden: AnyFlags
    error: AnyData
    share: AnyData
    eroded: AnyBands


class Scale(NamedTuple):
    """Each band's darkest gray level and its span, and the noise of a dark pixel as a share of the span."""

    low: AnyPerBand
    span: AnyPerBand
    noise: Number

    def level(self, gray: AnyBands) -> Field:
        """Luminance, as a share of full scale."""
        return jnp.mean((gray - along_bands(self.low, gray)) / along_bands(self.span, gray), 0).clip(-1, 2)


def _smoothed(x: Array, sigma: float) -> Field:
    x = x.astype(jnp.float32) if x.dtype == bool else x
    return spectral.filtered(x, jnp.exp(-(sigma**2) / 2 * spectral.laplacian(x)))


def _local_mean(x: Field, seen: Array, sigma: float) -> Field:
    return _smoothed(jnp.where(seen, x, 0), sigma) / (jnp.abs(_smoothed(seen, sigma)) + 1e-3)


def _covered(flags: Array, kernel: Array) -> Field:
    """The share of each point's blur that falls on these pixels."""
    return spectral.filtered(
        flags.astype(kernel.dtype), spectral.transfer_function(kernel, flags.shape).conj()
    )


@stage()
def _sources(gray: Array, trusted: Array, clipped: Array, kernel: Array, scale: Scale) -> Array:
    """Clipped pixels on a dark background, beside an edge too steep for mere overexposure.

    The blur of a step of height `h` has a slope of at most `h` times the kernel's greatest line sum.
    """
    level = jnp.where(trusted, scale.level(gray), jnp.nan)
    steps = (jnp.abs(jnp.roll(level, -1, axis) - level) - _CHANCE * scale.noise for axis in (0, 1))
    slopes = (step / kernel.sum(1 - axis).max() for axis, step in enumerate(steps))
    is_steep = stencils.dilated(jnp.fmax(*slopes) > _STEEP, 2)
    return trusted & clipped & is_steep & (_local_mean(level, trusted & ~clipped, _REACH / 2) < _DARK)


def _eroded(gray: Array, seen: Array, clipped: Array, kernel: Array) -> Array:
    """A rank filter over the kernel's support, with each source's centre left as bright as it was seen.

    A source that only just clips would otherwise vanish. Its centre is where its blur best fits the clipping.
    """
    mass = jnp.cumsum(jnp.maximum(kernel, 0).ravel())
    places = jnp.searchsorted(mass, (jnp.arange(_TAPS, dtype=mass.dtype) + 0.5) * mass[-1] / _TAPS)
    places = jnp.append(places, kernel.argmax())
    taps = jnp.stack(jnp.unravel_index(places, kernel.shape), 1) - jnp.array([kernel.shape]) // 2

    def insert(least: list[Array], tap: Array) -> tuple[list[Array], None]:
        value = jnp.where(jnp.roll(seen, -tap, (0, 1))[None], jnp.roll(gray, -tap, (1, 2)), gray)
        for rank, held in enumerate(least):
            least[rank], value = jnp.minimum(held, value), jnp.maximum(held, value)
        return least, None

    eroded = lax.scan(insert, [jnp.full_like(gray, jnp.inf)] * _RANK, taps[:-1])[0][-1]
    fit = _covered(clipped, kernel)
    is_centre = jnp.roll(clipped, -taps[-1], (0, 1)) & (fit > 0.98 * stencils.dilated(fit, _REACH // 3))
    return jnp.where(is_centre[None], jnp.roll(gray, -taps[-1], (1, 2)), eroded)


@stage()
def _treated(
    sources: Array, gray: Array, trusted: Array, clipped: Array, kernel: Array, scale: Scale
) -> Highlights:
    level = lax.stop_gradient(scale.level(gray))
    is_bright = trusted & (level > _SHOULDER)
    # Among bright things that do not clip, only a glint itself is left out.
    stands_out = _smoothed(clipped, _REACH) > 0.3 * _smoothed(is_bright, _REACH)
    near = stencils.dilated(sources & stands_out, _REACH) | stencils.dilated(sources, 1)
    hidden = stencils.dilated(near & (is_bright | (trusted & clipped)), _RIM)
    share = jnp.maximum((_covered(hidden, kernel) - 0.05) / 0.35, 1.05 * _smoothed(hidden, 1.5) - 0.05)
    usable = trusted & ~hidden
    variance = _local_mean((level - _local_mean(level, usable, 4)) ** 2, usable, 14)
    error = _ERROR * scale.span.mean() * _smoothed(near, _REACH / 4) * jnp.sqrt(jnp.abs(variance))
    share = jnp.where(trusted | clipped, share.clip(0, 1), 0)
    return Highlights(
        hidden, error.astype(gray.dtype), share, _eroded(gray, trusted, trusted & clipped, kernel)
    )


@stage()
def _near_blurred_shapes(clipped: Array, kernel: Array) -> Array:
    """Around the clipped shapes that the blur of a point fits into, as it does not into a caption."""
    centres = (_covered(clipped, kernel) > 0.75).astype(kernel.dtype)
    return stencils.dilated(spectral.convolve(centres, kernel) > 1e-3, 2 * _RIM + 2)


def find_highlights(
    gray: AnyBands,
    trusted: AnyFlags,
    clipped: AnyFlags,
    kernel: AnyArray,
    scale: Scale,
    present: AnyFlags | None = None,
) -> Highlights | None:
    """The treatment of a plane's highlights, or None if it is known to have none.

    Args:
        trusted: Where every band has a value that is no outlier.
        clipped: Where any band is at its clipping level.
        present: Where every band has a value, if the kernel is uncertain. Highlights then pass for outliers.
    """

    def treated() -> Highlights | None:
        blur = on_grid(kernel, trusted.shape)
        usable = trusted if present is None else trusted | (present & _near_blurred_shapes(clipped, blur))
        arguments = gray, usable, clipped, blur, scale
        sources = _sources(*arguments)
        return when(sources.any(), _treated, sources, *arguments)

    # A blur within about a pixel leaves too little to erode.
    return when(clipped.any() & ~is_undersampled(kernel) & (kernel.max() < 1), treated)
