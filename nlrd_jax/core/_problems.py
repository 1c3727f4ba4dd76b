"""From what was measured to the `Problem` that `step` works on."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nlrd_jax._numerics import fill, spectral, stencils, wiener
from nlrd_jax._numerics.arrays import cast
from nlrd_jax._numerics.shapes import AnyArray, AnyData, AnyFlags, Data, Field, Number, Shape
from nlrd_jax.core import _maps
from nlrd_jax.core.model import Model, Traits
from nlrd_jax.core.state import Channels, Problem, State
from nlrd_jax.physics import _borders, _spectra
from nlrd_jax.physics._operator import Operator

# No pixel or frequency counts for more than this many typical ones, since a step slows as the weights spread.
_HEAVIEST = 4.0


class Measurement(NamedTuple):
    """What a `Problem` is made from. The fields are the arguments of `init`, or those of `Problem`.

    Attributes:
        noise_power: The noise's spectrum on a small grid, over `noise²`.
        kernel_error: The part of `noise` that stands for the kernel's error, which `noise_power` leaves out.
        starts: The first values of `u0` and of any extra fields.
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
    weights: AnyData | None = None
    starts: dict[str, AnyArray] | None = None
    spacing: AnyArray | None = None

    @property
    def image_shape(self) -> Shape:
        return self.operator.image_shape(self.f.shape)


def by_channel(measurement: Measurement) -> tuple[Sequence[Measurement], int | None]:
    """A measurement for each channel that the operator tells apart, and the axis along which they lay."""
    axis = measurement.operator.channel_axis(measurement.f.shape)
    if axis is None:
        return [measurement], None
    operators = measurement.operator.channels(measurement.f.shape[axis])
    shared = {"noise_power": measurement.noise_power, "spacing": measurement.spacing}
    arrays = measurement._replace(operator=None, **dict.fromkeys(shared))  # type: ignore[arg-type]
    return [
        jax.tree.map(lambda x, i=index: x.take(i, axis) if x.ndim else x, arrays)._replace(
            operator=operator, **shared
        )
        for index, operator in enumerate(operators)
    ], axis


def bordered(model: Model, measurement: Measurement, boundary: str) -> tuple[Model, Measurement]:
    """The model and the periodic measurement that stand for these. Data that is no picture has no borders."""
    shape, operator = measurement.f.shape, measurement.operator
    if boundary == "periodic" or not operator.has_borders:
        return model, measurement
    space = shape[-len(operator.extent) :]
    grid = _borders.open_grid(space, operator.extent)
    places = _borders.corner(space, grid)
    measurement = measurement._replace(
        operator=operator.placed(places, space),
        mask=jnp.ones_like(measurement.f) if measurement.mask is None else measurement.mask,
        weights=jax.tree.map(lambda x: _maps.taken(x, places), measurement.weights),
        starts=jax.tree.map(lambda x: _maps.taken(x, places, operator.scale), measurement.starts),
    )
    beyond = {"f": 0, "mask": 0, "clipped": 0, "local_noise": measurement.noise}
    fields = {name: x for name in beyond if (x := getattr(measurement, name)) is not None}
    fields = {name: _borders.padded(x, grid, beyond[name]) for name, x in fields.items()}  # type: ignore[arg-type]
    model = _maps.placed(model, _maps.maps_of(model, operator, shape), places, operator.scale)
    return model, measurement._replace(**fields)


def _filled(problem: Problem, iterations: int) -> Data:
    """The data, with a first guess in its unobserved pixels."""
    f, power = problem.data.f, problem.operator.data_power
    if problem.mask is None or power is None:
        return f
    each = jax.vmap if f.ndim > len(problem.operator.shape) else lambda function: function
    reblur = each(lambda own, x: fill.reblurring(own, problem.noise, x))(power, f)
    start = each(fill.interpolate)(f, problem.mask)
    return problem.data.completed(lambda x: each(spectral.filtered)(x, reblur), start, iterations)


def _with_general(problem: Problem, operator: Operator, traits: Traits, u0: Field | None) -> Problem:
    problem = problem._replace(general=operator, measured=problem.f)
    problem = problem._replace(measured=_filled(problem, traits.fill_iterations))
    f = operator.on_image(problem.data.f) if operator.is_linear else u0
    if f is None:
        f = spectral.ifft(problem.wiener(wiener.usual_weight(problem.noise)), operator.shape)
    if not operator.is_linear:
        operator = operator.linearised(spectral.fft(f)).on_grid(problem.data.f)
        problem = problem._replace(general=operator)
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
    known |= {"mask": mask, "floor": floor, "spacing": measurement.spacing}
    problem = Problem(f=f, f_hat=f, otf=None, peak=f, **known)  # type: ignore[arg-type]
    operator = measurement.operator.on_grid(problem.f)
    if operator.is_convolution:
        problem = problem._replace(otf=operator.otf)  # type: ignore[attr-defined]
        problem = problem._replace(f=_filled(problem, traits.fill_iterations))
    else:
        problem = _with_general(problem, operator, traits, (measurement.starts or {}).get("u0"))
    problem = _with_noise_power(problem, measurement)
    if problem.noise_power is not None and not traits.follows_noise:
        problem = problem._replace(whitening=1 / jnp.maximum(problem.noise_power, 1 / _HEAVIEST))
    if problem.local_noise is not None and not traits.follows_noise:
        problem = problem._replace(weights=_weights(problem, problem.local_noise))
    peak = measurement.peak
    if peak is None:
        peak = jnp.max(jnp.abs(f if operator.is_local else problem.f))
    peak = jnp.where(peak > 0, peak, 1)
    return problem._replace(f_hat=spectral.fft(problem.f), peak=peak, given_weights=measurement.weights)


def _started(model: Model, problem: Problem, starts: dict[str, Field]) -> State:
    state = model.start(problem)
    if "u0" in starts:
        state = state.with_u(starts["u0"])
        state = state if state.anchor is None else state._replace(anchor=state.u_hat)
    if not model.extra_fields:
        return state
    known = dict.fromkeys(model.extra_fields, jnp.zeros_like(state.u)) | (state.fields or {}) | starts
    return state._replace(fields={name: known[name] for name in model.extra_fields})


def prepare(model: Model, measurement: Measurement) -> tuple[Problem, State]:
    """`init`, for a measurement that has been checked."""
    each, axis = by_channel(measurement)
    if axis is None:
        problem = pose(measurement, model.traits)
        return problem, _started(cast(model, problem.f.dtype), problem, measurement.starts or {})  # type: ignore[arg-type]
    channels, stack = Channels(axis), jax.tree.map(lambda *parts: jnp.stack(parts), *each)
    problem, state = jax.vmap(lambda one: prepare(model, one), out_axes=(0, channels.state_axes))(stack)
    return problem._replace(channels=channels), state
