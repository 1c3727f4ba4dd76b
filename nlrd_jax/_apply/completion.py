"""Filling in one band's gaps and clipped pixels, before the colour transform mixes it with the others."""

import jax.numpy as jnp

from nlrd_jax._apply.stages import each, on_grid, stage, when
from nlrd_jax._numerics.arrays import cast
from nlrd_jax._numerics.shapes import AnyArray, AnyBandFlags, AnyBands, AnyData, AnyFlags, Number
from nlrd_jax.core._problems import Measurement, pose
from nlrd_jax.core.model import Traits
from nlrd_jax.physics._convolution import Convolution


@stage()
def _change(measurement: Measurement, wanted: AnyFlags) -> AnyData:
    guess = pose(cast(measurement, measurement.f.dtype), Traits()).data.f
    return jnp.where(wanted, guess - measurement.f, 0)


def completed(
    gray: AnyBands, seen: AnyBandFlags, clipped: AnyBandFlags, kernel: AnyArray, noise: Number
) -> AnyBands:
    """The bands, with the solver's first guess wherever one lacks a value and another has one.

    That guess is the fixed point of `g = K W g` in the gaps, with `W` a Wiener filter for the blur `K`.
    """
    blur, wanted = (
        Convolution(on_grid(kernel, gray.shape[1:])),
        seen.any(0, keepdims=True) & (~seen | clipped),
    )

    def change(band: AnyData, seen: AnyFlags, clipped: AnyFlags, wanted: AnyFlags) -> AnyData | None:
        return when(wanted.any(), _change, Measurement(band, blur, seen, clipped, noise), wanted)

    changes = each(change, gray, seen, clipped, wanted)
    return gray if changes is None else gray + changes
