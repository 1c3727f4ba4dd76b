"""Checking the arguments of `init`, `solve` and `steady_state`. Values are checked unless they are traced."""

import warnings
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nlrd_jax._numerics.arrays import as_float, cast
from nlrd_jax._numerics.compiling import is_concrete
from nlrd_jax._numerics.shapes import AnyArray, Shape, Spacing
from nlrd_jax.core._maps import maps_of
from nlrd_jax.core._problems import Measurement
from nlrd_jax.core.model import Model
from nlrd_jax.errors import DataWarning
from nlrd_jax.physics import _spectra
from nlrd_jax.physics._borders import checked_spacing
from nlrd_jax.physics._convolution import Blur, as_operator
from nlrd_jax.physics._noise import Noise, typical_level, varies
from nlrd_jax.physics._operator import Operator, on_data_grid

# The steered models were not trained on pixels that count for less.
_LEAST_WEIGHT = 1e-4


def _check_model(model: Model, operator: Operator, shape: Shape) -> None:
    """`shape` is that of one channel of the data."""
    name, own = type(model).__name__, shape if operator.is_local else operator.image_shape(shape)
    if len(own) not in model.dimensions or 0 in own:
        allowed = " or ".join(map(str, model.dimensions))
        raise ValueError(
            f"the image has shape {own}, but {name} takes {allowed} non-empty axes; "
            "use jax.vmap for channels and batches, or a model for this many dimensions"
        )
    operator.image_shape(shape)
    if operator.is_complex and not (model.traits.is_differential and model.scheme != "multiplicative"):
        raise ValueError(f"{name} takes only real images; use NLRD(), 'tuned' or 'tv' for a complex one")
    maps_of(model, operator, shape)


def _of_shape(name: str, x: ArrayLike, shape: Shape, is_complex: bool = False) -> Array:
    if np.shape(x) != shape:
        raise ValueError(f"{name} has shape {np.shape(x)}; give it the image's shape, {shape}")
    return as_float(name, x, is_complex)


def _require(holds: Array, complaint: str) -> None:
    if is_concrete(holds) and not holds.all():
        raise ValueError(complaint)


def _is_fractional(mask: ArrayLike) -> bool:
    """Whether a mask holds values between 0 and 1, or is traced and may."""
    if not is_concrete(mask):
        return bool(jnp.issubdtype(jnp.result_type(mask), jnp.floating))
    mask = np.asarray(mask)
    return mask.dtype.kind == "f" and bool(np.any((mask > 0) & (mask < 1)))


def warn_of_fractions(mask: object) -> None:
    """For the callers to which a pixel is either observed or not."""
    if isinstance(mask, np.ndarray | Array) and is_concrete(mask) and _is_fractional(mask):
        message = (
            "the mask has values between 0 and 1, which count as 1 here; to weigh pixels, give the model "
        )
        warnings.warn(message + "a map of lam, or use solve", DataWarning, stacklevel=3)


def _with_weights(measurement: Measurement, weights: Array) -> Measurement:
    """A pixel of no weight is unobserved, and follows `K u` as the others of those do."""
    counts = weights > 0
    if not (is_concrete(counts) and counts.all()):
        measurement = measurement._replace(
            mask=counts if measurement.mask is None else counts & measurement.mask
        )
    weights = jnp.where(counts, weights, jnp.where(counts.any(), jnp.nanmax(weights), 1))
    return measurement._replace(weights=weights * (1 if measurement.weights is None else measurement.weights))


def _with_levels(measurement: Measurement, noise: ArrayLike) -> Measurement:
    """With a standard deviation for each pixel. The typical one gives the weights a mean of 1."""
    levels, seen = _of_shape("noise", noise, measurement.f.shape), measurement.mask
    levels = levels if seen is None else jnp.where(seen, levels, jnp.inf)
    _require(levels > 0, "the noise is not positive at every observed pixel; give standard deviations")
    precision = (jnp.min(levels) / levels) ** 2
    mean = jnp.mean(precision, where=precision > 0)
    return _with_weights(measurement._replace(noise=jnp.min(levels) / jnp.sqrt(mean)), precision / mean)


def _with_camera(measurement: Measurement, noise: Noise) -> Measurement:
    if not varies(noise):
        if is_concrete(noise.read) and not noise.read:
            raise ValueError("the noise is 0; give it a positive read or gain")
        return measurement._replace(noise=noise.read)
    seen = jnp.ones(measurement.f.shape, bool) if measurement.mask is None else measurement.mask
    f, noise = (
        jnp.where(seen, as_float("data with a gain", measurement.f), 0),
        cast(noise, measurement.f.dtype),
    )
    typical, local = (
        jnp.sqrt(jnp.maximum(noise.variance(x), noise.gain**2 / 4)) for x in (typical_level(f, seen), f)
    )
    return measurement._replace(noise=typical, local_noise=local)


def _with_spectrum(measurement: Measurement, spectrum: AnyArray | None) -> Measurement:
    """The measurement, with the level of the white noise that would harm the result as much."""
    if spectrum is None:
        return measurement
    if not measurement.operator.is_local:
        raise ValueError("the noise has a spectrum, but this operator's data is no picture; leave it out")
    kernel, level = cast((on_data_grid(measurement.operator), measurement.noise), measurement.f.dtype)
    spectrum = _spectra.normalised(
        cast(spectrum, kernel.dtype), _spectra.common_shape([spectrum], kernel.ndim)
    )
    ratio = _spectra.equivalent_variance(level**2 * spectrum, _spectra.kernel_power(kernel)) / level**2
    levels = jax.tree.map(lambda x: x * ratio**0.5, {"noise": level, "local_noise": measurement.local_noise})
    return measurement._replace(noise_power=spectrum / ratio, **levels)


def _with_noise(measurement: Measurement, noise: ArrayLike | Noise) -> Measurement:
    if isinstance(noise, Noise):
        return _with_spectrum(_with_camera(measurement, noise), noise.spectrum)
    if np.shape(noise) == measurement.f.shape:
        return _with_levels(measurement, noise)
    if np.ndim(noise) or (is_concrete(noise) and not 0 < np.asarray(noise) < np.inf):
        shown = f"has shape {np.shape(noise)}" if np.ndim(noise) else f"is {noise}"
        raise ValueError(
            f"noise {shown}; give one positive standard deviation, one for each pixel, or a Noise"
        )
    return measurement._replace(noise=noise)  # type: ignore[arg-type]


def _weights_as_noise(measurement: Measurement) -> Measurement:
    """For the models that were trained to follow the noise at each pixel."""
    if measurement.weights is None:
        return measurement
    weights, seen = jnp.maximum(measurement.weights, _LEAST_WEIGHT), measurement.mask
    local = measurement.noise if measurement.local_noise is None else measurement.local_noise
    typical = measurement.noise / jnp.sqrt(jnp.mean(weights, where=seen))
    local = local / jnp.sqrt(weights)
    local = local if seen is None else jnp.where(seen, local, typical)
    return measurement._replace(noise=typical, local_noise=local, weights=None)


def _starts(
    model: Model, starts: Mapping[str, ArrayLike], shape: Shape, is_complex: bool
) -> dict[str, Array] | None:
    if unknown := starts.keys() - {"u0", *model.extra_fields}:
        raise ValueError(
            f"{type(model).__name__} has no field {unknown.pop()!r}; name it in the class's extra_fields"
        )
    fields = {}
    for name, x in starts.items():
        x = np.full(shape, x) if isinstance(x, int | float) else x
        fields[name] = _of_shape(name, x, shape, is_complex) + (0j if is_complex else 0)
        _require(jnp.isfinite(fields[name]), f"{name} is not finite; give a value at every pixel")
    return fields or None


def checked(
    model: Model,
    f: ArrayLike,
    kernel: Blur,
    *,
    mask: ArrayLike | None = None,
    clipped: ArrayLike | None = None,
    noise: ArrayLike | Noise = 3.0,
    peak: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    u0: ArrayLike | None = None,
    fields: Mapping[str, ArrayLike] | None = None,
    spacing: Spacing | float = None,
) -> Measurement:
    """The arguments of `init` as arrays of one precision."""
    if not isinstance(model, Model):
        raise ValueError(f"the model is a {type(model).__name__}; pass one such as NLRD() or load(name)")
    operator = as_operator(kernel, np.ndim(f))
    f = as_float("the image", f, operator.has_complex_data)
    f, axis = f + 0j if operator.has_complex_data else f, operator.channel_axis(f.shape)
    shape = f.shape if axis is None else f.shape[:axis] + f.shape[axis + 1 :]
    _check_model(model, operator, shape)
    measurement = Measurement(f, operator, peak=peak)  # type: ignore[arg-type]

    if mask is not None:
        values = _of_shape("mask", mask, f.shape)
        measurement = measurement._replace(mask=values != 0)
        if _is_fractional(mask):
            measurement = _with_weights(
                measurement, jnp.where(values > 0, jnp.minimum(values, 1), values != 0)
            )
    if clipped is not None:
        as_float("data that is clipped", f)
        measurement = measurement._replace(clipped=_of_shape("clipped", clipped, f.shape) != 0)
    if weights is not None:
        weights = _of_shape("weights", weights, f.shape)
        _require((weights >= 0) & (weights < jnp.inf), "weights are negative or not finite; give 0 or more")
        measurement = _with_weights(measurement, weights)
    measurement = _with_noise(measurement, noise)
    if measurement.mask is None and is_concrete(f) and not np.isfinite(f).all():
        raise ValueError("the image is not finite; pass mask=isfinite(f) to leave those pixels unobserved")
    if model.traits.follows_noise:
        measurement = _weights_as_noise(measurement)

    image_shape = operator.image_shape(shape)
    spacing = checked_spacing(spacing, len(image_shape))
    if spacing is not None and not model.traits.is_differential:
        raise ValueError(
            f"{type(model).__name__} works in pixels; leave out spacing, or use NLRD() or 'tuned'"
        )
    starts = dict(fields or {}) | ({} if u0 is None else {"u0": u0})
    starts = _starts(model, starts, image_shape if axis is None else f.shape, operator.is_complex)  # type: ignore[assignment]
    return cast(measurement._replace(starts=starts, spacing=spacing), f.dtype)  # type: ignore[arg-type]
