"""From what was measured to the `Problem` that `step` works on."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nlrd_jax._numerics import fill, spectral, stencils, wiener
from nlrd_jax._numerics.arrays import as_float, cast
from nlrd_jax._numerics.compiling import is_concrete
from nlrd_jax._numerics.shapes import AnyArray, AnyData, AnyFlags, Data, Number, Shape
from nlrd_jax.core.model import Model, Traits
from nlrd_jax.core.state import Channels, Problem, State
from nlrd_jax.physics import _borders, _spectra
from nlrd_jax.physics._convolution import Blur, as_operator
from nlrd_jax.physics._noise import Noise, typical_level, varies
from nlrd_jax.physics._operator import Operator, on_data_grid

# No pixel or frequency counts for more than this many typical ones, since a step slows as the weights spread.
_HEAVIEST = 4.0


class Measurement(NamedTuple):
    """What a `Problem` is made from. The fields are the arguments of `init`, or those of `Problem`.

    Attributes:
        noise_power: The noise's spectrum on a small grid, over `noise²`.
        kernel_error: The part of `noise` that stands for the kernel's error, which `noise_power` leaves out.
    """

    f: AnyData
    operator: Operator
    mask: AnyFlags | AnyData | None = None
    clipped: AnyFlags | AnyData | None = None
    noise: Number = 3.0
    peak: Number | None = None
    local_noise: AnyData | None = None
    noise_power: AnyArray | None = None
    kernel_error: Number | None = None
    guide: AnyArray | Number | None = None

    @property
    def image_shape(self) -> Shape:
        return self.operator.image_shape(self.f.shape)


def _checked_operator(model: Model, shape: Shape, kernel: Blur) -> Operator:
    operator = as_operator(kernel, len(shape))
    if (axis := operator.channel_axis(shape)) is not None:
        shape = shape[:axis] + shape[axis + 1 :]
    if not operator.is_local:
        shape = operator.image_shape(shape)
    if len(shape) not in model.dimensions or 0 in shape:
        allowed = " or ".join(map(str, model.dimensions))
        raise ValueError(
            f"the image has shape {shape}, but {type(model).__name__} takes {allowed} non-empty axes; "
            "use jax.vmap for channels and batches, or a model for this many dimensions"
        )
    if operator.is_local:
        operator.image_shape(shape)
    return operator


def checked(
    model: Model,
    f: ArrayLike,
    kernel: Blur,
    *,
    mask: ArrayLike | None = None,
    clipped: ArrayLike | None = None,
    noise: ArrayLike | Noise = 3.0,
    peak: ArrayLike | None = None,
) -> Measurement:
    """The arguments of `init` as arrays of one dtype. Values are checked unless they are traced."""
    if not isinstance(model, Model):
        raise ValueError(f"the model is a {type(model).__name__}; pass one such as NLRD() or load(name)")
    f = as_float("the image", f)
    operator = _checked_operator(model, f.shape, kernel)
    for name, flags in (("mask", mask), ("clipped", clipped)):
        if flags is not None and np.shape(flags) != f.shape:
            raise ValueError(f"{name} has shape {np.shape(flags)}; give it the image's shape, {f.shape}")
    if mask is None and is_concrete(f) and not np.isfinite(f).all():
        raise ValueError("the image is not finite; pass mask=isfinite(f) to leave those pixels unobserved")
    seen, saturated = (
        None if flags is None else as_float("the mask", flags) != 0 for flags in (mask, clipped)
    )
    measurement = Measurement(f, operator, seen, saturated, peak=peak)  # type: ignore[arg-type]
    if isinstance(noise, Noise):
        return cast(_with_spectrum(_with_camera(measurement, noise), noise.spectrum), f.dtype)
    if is_concrete(noise) and not (np.ndim(noise) == 0 and 0 < np.asarray(noise) < np.inf):
        raise ValueError(f"noise is {noise}; give one positive standard deviation, or a Noise")
    return cast(measurement._replace(noise=noise), f.dtype)  # type: ignore[arg-type]


def _with_camera(measurement: Measurement, noise: Noise) -> Measurement:
    if not varies(noise):
        if is_concrete(noise.read) and not noise.read:
            raise ValueError("the noise is 0; give it a positive read or gain")
        return measurement._replace(noise=noise.read)
    seen = jnp.ones(measurement.f.shape, bool) if measurement.mask is None else measurement.mask
    f, noise = jnp.where(seen, measurement.f, 0), cast(noise, measurement.f.dtype)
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


def by_channel(measurement: Measurement) -> tuple[Sequence[Measurement], int | None]:
    """A measurement for each channel that the operator tells apart, and the axis along which they lay."""
    axis = measurement.operator.channel_axis(measurement.f.shape)
    if axis is None:
        return [measurement], None
    operators = measurement.operator.channels(measurement.f.shape[axis])
    arrays = measurement._replace(operator=None, noise_power=None)  # type: ignore[arg-type]
    return [
        jax.tree.map(lambda x, i=index: x.take(i, axis) if x.ndim else x, arrays)._replace(
            operator=operator, noise_power=measurement.noise_power
        )
        for index, operator in enumerate(operators)
    ], axis


def bordered(measurement: Measurement, boundary: str) -> Measurement:
    """The periodic measurement that stands for this one. Data that is no picture has no borders."""
    shape, operator = measurement.f.shape, measurement.operator
    if boundary == "periodic" or not operator.is_local:
        return measurement
    grid = _borders.open_grid(shape, operator.extent)
    mask = jnp.ones_like(measurement.f) if measurement.mask is None else measurement.mask
    measurement = measurement._replace(
        operator=operator.placed(_borders.corner(shape, grid), shape), mask=mask
    )
    beyond = {"f": 0, "mask": 0, "clipped": 0, "local_noise": measurement.noise}
    fields = {name: x for name in beyond if (x := getattr(measurement, name)) is not None}
    return measurement._replace(
        **{name: _borders.padded(x, grid, beyond[name]) for name, x in fields.items()}
    )  # type: ignore[arg-type]


def _filled(problem: Problem, iterations: int) -> Data:
    """The data, with a first guess in its unobserved pixels."""
    f, power = problem.data.f, problem.operator.data_power
    if problem.mask is None or power is None:
        return f
    reblur = fill.reblurring(power, problem.noise, f)
    return problem.data.completed(
        lambda x: spectral.filtered(x, reblur), fill.interpolate(f, problem.mask), iterations
    )


def _with_general(problem: Problem, operator: Operator, traits: Traits) -> Problem:
    problem = problem._replace(general=operator, measured=problem.f)
    problem = problem._replace(measured=_filled(problem, traits.fill_iterations))
    f = operator.on_image(problem.data.f)
    if f is None:
        f = spectral.ifft(problem.wiener(wiener.usual_weight(problem.noise)), operator.shape)
    if traits.expects_unit_gain:
        arrays = {name: getattr(problem, name) for name in ("measured", "noise", "floor", "local_noise")}
        scaled = jax.tree.map(lambda x: x / operator.gain, arrays)
        problem = problem._replace(general=operator.scaled(1 / operator.gain), **scaled)
    return problem._replace(f=f)


def _weights(problem: Problem, local_noise: Data) -> Data:
    """The inverse of the variance at each pixel, as a multiple of the typical."""
    variance = (local_noise / problem.noise) ** 2
    variance = variance if problem.mask is None else jnp.where(problem.mask > 0, variance, 1)
    # A pixel's own value would give most weight to those that the noise has lowered.
    for _ in range(3 if problem.operator.is_local else 0):
        variance += stencils.diffuse(jnp.full_like(variance, 0.4 / variance.ndim), variance)
    return 1 / jnp.maximum(variance, 1 / _HEAVIEST)


def _with_noise_power(problem: Problem, measurement: Measurement) -> Problem:
    power, error, zero = measurement.noise_power, measurement.kernel_error, jnp.zeros((), problem.f.dtype)
    share = zero if error is None else (error / measurement.noise) ** 2
    if power is None:
        return problem if error is None else problem._replace(noise_colour=jnp.stack([zero, zero, share]))
    radii = _spectra.radii(power.shape)
    coarse, fine = (jnp.mean(power, where=band) for band in ((radii > 0.03) & (radii < 0.13), radii > 0.33))
    # A kernel's error is a blurred image, and so has little power at high frequencies.
    summary = jnp.stack([jnp.log(coarse + share + 1e-3) / 2, jnp.log(0.99 * fine + 0.01) / 4, share])
    symbol = _spectra.symbol(power + share, problem.f.shape, problem.operator.scale)
    return problem._replace(noise_colour=summary.clip(-1.5, 1.5), noise_power=jnp.asarray(symbol))


def pose(measurement: Measurement, traits: Traits) -> Problem:
    """The problem, with a first guess in its unobserved pixels. Arrays must share one dtype."""
    measurement = jax.tree.map(jnp.asarray, measurement)
    f, mask, floor = measurement.f, measurement.mask, None
    if mask is not None:
        f = jnp.where(mask > 0, f, 0)
    if measurement.clipped is not None:
        mask = jnp.ones_like(f) if mask is None else mask
        floor, mask = jnp.where(measurement.clipped * mask > 0, f, -jnp.inf), mask * (1 - measurement.clipped)
    known = {"noise": measurement.noise, "local_noise": measurement.local_noise, "guide": measurement.guide}
    known |= {"mask": mask, "floor": floor}
    problem = Problem(f=f, f_hat=f, otf=None, peak=f, **known)  # type: ignore[arg-type]
    operator = measurement.operator.on_grid(problem.f)
    if operator.is_convolution:
        problem = problem._replace(otf=operator.otf)  # type: ignore[attr-defined]
        problem = problem._replace(f=_filled(problem, traits.fill_iterations))
    else:
        problem = _with_general(problem, operator, traits)
    problem = _with_noise_power(problem, measurement)
    if problem.noise_power is not None and not traits.follows_noise:
        problem = problem._replace(whitening=1 / jnp.maximum(problem.noise_power, 1 / _HEAVIEST))
    if problem.local_noise is not None and not traits.follows_noise:
        problem = problem._replace(weights=_weights(problem, problem.local_noise))
    peak = measurement.peak
    if peak is None:
        peak = jnp.max(jnp.abs(f if operator.is_local else problem.f))
    return problem._replace(f_hat=spectral.fft(problem.f), peak=jnp.where(peak > 0, peak, 1))


def prepare(model: Model, measurement: Measurement) -> tuple[Problem, State]:
    """`init`, for a measurement that has been checked."""
    each, axis = by_channel(measurement)
    if axis is None:
        problem = pose(measurement, model.traits)
        return problem, cast(model, problem.f.dtype).start(problem)
    channels, stack = Channels(axis), jax.tree.map(lambda *parts: jnp.stack(parts), *each)
    problem, state = jax.vmap(lambda one: prepare(model, one), out_axes=(0, channels.state_axes))(stack)
    return problem._replace(channels=channels), state
