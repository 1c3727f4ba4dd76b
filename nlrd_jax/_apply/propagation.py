"""`propagate_noise`: error bars on a result, from the linearised solver."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from nlrd_jax._apply.api import apply, channel_axis_of
from nlrd_jax._capture.record import Capture, groups
from nlrd_jax._capture.units import measured_spectra, mixed, units_of
from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.arrays import as_float, bands_first, cast
from nlrd_jax._numerics.compiling import is_concrete
from nlrd_jax._numerics.shapes import AnyBands
from nlrd_jax.core.model import Model, check_count
from nlrd_jax.errors import DivergenceError
from nlrd_jax.io._atomic import PathLike
from nlrd_jax.model_files import resolve
from nlrd_jax.physics import _spectra

SAMPLES = 64


def _correlated(white: AnyBands, capture: Capture) -> AnyBands:
    """White noise, with the spectrum of each plane of one group, and so shared among its bands."""
    if not capture.operator.is_local:
        return white
    spectra = measured_spectra(capture, units_of(capture))
    planes = [
        spectral.filtered(jnp.asarray(x), ratio * jnp.sqrt(_spectra.symbol(spectrum, x.shape)))
        for x, spectrum, ratio in zip(white, spectra, capture.planes.noise, strict=True)
    ]
    return mixed(capture.planes.rotation.T, jnp.stack(planes))


def _noise(white: AnyBands, bands: AnyBands, capture: Capture) -> AnyBands:
    """The capture's noise on these bands as they are stored. It is linear in `white`."""
    seen = jnp.isfinite(bands)
    light = capture.tone_curve.decode(jnp.where(seen, bands, 0))
    levels = jnp.sqrt(jnp.stack([noise.variance(x) for noise, x in zip(capture.noise, light, strict=True)]))
    unit = jnp.concatenate([_correlated(white[which], own) for which, own in groups(capture)])
    return jnp.where(seen, jax.jvp(capture.tone_curve.encode, (light,), (levels * unit,))[1], 0)


def deviation(
    restore: Callable[[Array], Array], bands: Array, capture: Capture, key: Array, samples: int = SAMPLES
) -> Array:
    """The standard deviation of each output of `restore`, to first order in the noise."""
    if capture.characters[0].sharp:
        raise ValueError("no blur was found, so no noise was measured; state it, or give no blur")
    zeros, own = jnp.zeros_like(bands), cast(capture, bands.dtype)
    result, response = jax.linearize(lambda white: restore(bands + _noise(white, bands, own)), zeros)
    if result.size <= samples:
        rows = jnp.eye(result.size, dtype=result.dtype).reshape(-1, *result.shape)
        transposed = jax.linear_transpose(response, zeros)
        return lax.map(lambda row: jnp.linalg.norm(transposed(row)[0].ravel()), rows).reshape(result.shape)

    def add(total: Array, key: Array) -> tuple[Array, None]:
        # Unlike a sum of squares, this neither overflows nor vanishes in the image's own units.
        return jnp.hypot(total, response(jax.random.rademacher(key, bands.shape, bands.dtype))), None

    return lax.scan(add, jnp.zeros_like(result), jax.random.split(key, samples))[0] / np.sqrt(samples).item()


def propagate_noise(
    model: Model | PathLike,
    image: ArrayLike,
    capture: Capture,
    *,
    key: Array,
    samples: int = SAMPLES,
    of: Callable[[Array], Array] | None = None,
    mask: ArrayLike | None = None,
    channel_axis: int | None = None,
) -> Array:
    """The standard deviation that the capture's noise leaves in each pixel of `apply(model, image, capture)`.

    It is the root of the diagonal of `J C J'`, with `J` the Jacobian and `C` the noise's covariance.
    That is how far the result would scatter from shot to shot. **It leaves out bias**: detail that the model
    has smoothed away, and the errors of the kernel. The distance from the truth is often several times more.

    Args:
        key: A JAX random key.
        samples: How many draws of the noise go through `J`. Each pixel's figure is uncertain by
            `1 / √(2 · samples)` of itself, and each draw takes about as long as two restorations.
        of: A JAX function of the result, such as the sum over an aperture, whose standard deviation is
            wanted instead. Neighbouring pixels are correlated, so their errors do not add in quadrature.
            If it gives at most `samples` values, they are worked out exactly.
        mask: As for `apply`, and so is `channel_axis`.

    Example:
        >>> import nlrd_jax as nlrd
        >>> image = nlrd.degrade(np.full((32, 32), 100), None, noise=4)
        >>> capture = nlrd.estimate_capture(image, None, noise=4, boundary="periodic", find_defects=False)
        >>> error = nlrd.propagate_noise("tikhonov", image, capture, key=jax.random.key(0), of=jnp.sum)
        >>> round(float(error))
        128
    """
    if not isinstance(capture, Capture):
        raise ValueError(f"the capture is a {type(capture).__name__}; pass estimate_capture(image, kernel)")
    check_count("samples", samples)
    model, image = resolve(model), as_float("the image", image)
    axis = channel_axis_of(capture, image.shape, channel_axis)

    def restore(bands: Array) -> Array:
        own = bands[0] if axis is None else jnp.moveaxis(bands, 0, axis)
        result = apply(model, own, capture, mask=mask, channel_axis=axis)
        return result if of is None else jnp.asarray(of(result))

    return finite(deviation(restore, bands_first(image, axis), capture, key, samples))


def finite(errors: Array) -> Array:
    if is_concrete(errors) and not np.isfinite(errors).all():
        raise DivergenceError(
            "the errors are not finite; check that pixels are observed, and that tau is stable"
        )
    return errors
