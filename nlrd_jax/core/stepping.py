"""`init` and the one `step` that every model, inference and training run through."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nlrd_jax._numerics import fill, spectral, wiener
from nlrd_jax._numerics.arrays import as_float, cast
from nlrd_jax._numerics.compiling import is_concrete
from nlrd_jax.core._schemes import scheme
from nlrd_jax.core.model import Model
from nlrd_jax.core.state import Problem, State
from nlrd_jax.physics._imaging import Imaging
from nlrd_jax.physics._noise import Noise, typical_level
from nlrd_jax.physics._per_channel import PerChannel


class Given(NamedTuple):
    """What a `Problem` is made from. The fields are the arguments of `init`, or those of `Problem`."""

    f: Any
    kernel: Any
    mask: Any = None
    clipped: Any = None
    noise: Any = 3.0
    peak: Any = None
    local_noise: Any = None
    noise_colour: Any = None
    guide: Any = None


@jax.tree_util.register_static
class _Channels(int):
    """Marks a problem that is a stack of one for each channel, which lie along this axis of `u`."""


def _checked_operator(model: Model, shape: tuple[int, ...], kernel: Any) -> Any:
    if isinstance(kernel, str):
        raise ValueError(f"the kernel is the text {kernel!r}; pass an array, such as estimate_kernel(image)")
    if isinstance(kernel, PerChannel):
        shape = tuple(np.delete(shape, kernel._axis(shape)).tolist())
    elif isinstance(kernel, Imaging):
        shape = kernel._image_shape(shape)
    if len(shape) not in model.dimensions or 0 in shape:
        allowed = " or ".join(map(str, model.dimensions))
        raise ValueError(
            f"the image has shape {shape}, but {type(model).__name__} takes {allowed} non-empty axes; "
            "use jax.vmap for channels and batches, or a model for this many dimensions"
        )
    if isinstance(kernel, Imaging):
        return kernel
    kernel = as_float("the kernel", np.ones((1,) * len(shape)) if kernel is None else kernel)
    if kernel.ndim != len(shape) or kernel.size == 0:
        raise ValueError(
            f"the kernel has shape {kernel.shape} and the image {shape}; "
            "give the kernel one axis for each of the image's, and use jax.vmap for channels"
        )
    if is_concrete(kernel) and not (np.isfinite(kernel).all() and np.asarray(kernel).sum() != 0):
        raise ValueError("the kernel is not finite or sums to zero; pass a blur kernel that sums to 1")
    return kernel


def checked(model: Model, f: Any, kernel: Any, mask: Any, clipped: Any, noise: Any, peak: Any) -> Given:
    """The arguments of `init` as arrays of one dtype. Values are checked unless they are traced."""
    if not isinstance(model, Model):
        raise ValueError(f"the model is a {type(model).__name__}; pass one such as NLRD() or load(name)")
    f = as_float("the image", f)
    kernel = _checked_operator(model, f.shape, kernel)
    for name, flags in (("mask", mask), ("clipped", clipped)):
        if flags is not None and np.shape(flags) != f.shape:
            raise ValueError(f"{name} has shape {np.shape(flags)}; give it the image's shape, {f.shape}")
    if mask is None and is_concrete(f) and not np.isfinite(f).all():
        raise ValueError("the image is not finite; pass mask=isfinite(f) to leave those pixels unobserved")
    mask, clipped = (None if flags is None else as_float("the mask", flags) != 0 for flags in (mask, clipped))
    given = Given(f, kernel, mask, clipped, noise, peak)
    if isinstance(noise, Noise):
        given = _with_camera(given, noise)
    elif is_concrete(noise) and not (np.ndim(noise) == 0 and 0 < noise < np.inf):
        raise ValueError(f"noise is {noise}; give one positive standard deviation, or a Noise")
    return cast(given, f.dtype)


def _with_camera(given: Given, noise: Noise) -> Given:
    if not noise.read and not noise.gain:
        raise ValueError("the noise is 0; give it a positive read or gain")
    if not noise.gain:
        return given._replace(noise=noise.read)
    seen = jnp.ones(given.f.shape, bool) if given.mask is None else given.mask
    f, least = jnp.where(seen, given.f, 0), noise.gain**2 / 4
    typical, local = (jnp.sqrt(jnp.maximum(noise.variance(x), least)) for x in (typical_level(f, seen), f))
    return given._replace(noise=typical, local_noise=local)


def by_channel(given: Given) -> tuple[Given, int]:
    """With a `PerChannel`: the channels along the first axis of every array, and where they were."""
    axis, count = given.kernel._axis(given.f.shape), len(given.kernel.kernels)

    def leading(x: jax.Array) -> jax.Array:
        return jnp.moveaxis(x, axis, 0) if x.ndim else jnp.broadcast_to(x, count)

    return jax.tree.map(leading, given._replace(kernel=None))._replace(kernel=given.kernel.kernels), axis


def _filled(problem: Problem, iterations: int) -> jax.Array:
    """The data, with a first guess in its unobserved pixels."""
    f, power = problem.data.f, problem.operator.data_power
    if problem.mask is None or power is None:
        return f
    reblur = fill.reblurring(power, problem.noise, f)
    return problem.data.completed(
        lambda x: spectral.filtered(x, reblur), fill.interpolate(f, problem.mask), iterations
    )


def _pose_general(problem: Problem, imaging: Imaging, iterations: int, unit_gain: bool) -> Problem:
    operator = imaging._operator(problem.f)
    problem = problem._replace(general=operator, measured=problem.f)
    problem = problem._replace(measured=_filled(problem, iterations))
    f = operator.on_image(problem.data.f)
    if f is None:
        f = spectral.ifft(problem.wiener(wiener.usual_weight(problem.noise)), operator.shape)
    if unit_gain:
        arrays = {name: getattr(problem, name) for name in ("measured", "noise", "floor", "local_noise")}
        scaled = jax.tree.map(lambda x: x / operator.gain, arrays)
        problem = problem._replace(general=operator.scaled(1 / operator.gain), **scaled)
    return problem._replace(f=f, f_hat=spectral.fft(f))


def pose(given: Given, fill_iterations: int, unit_gain: bool = False) -> Problem:
    """The problem, with a first guess in its unobserved pixels. Arrays must share one dtype."""
    f, mask, floor = given.f, given.mask, None
    if mask is not None:
        f = jnp.where(mask > 0, f, 0)
    brightest = f
    if given.clipped is not None:
        mask = jnp.ones_like(f) if mask is None else mask
        floor, mask = jnp.where(given.clipped * mask > 0, f, -jnp.inf), mask * (1 - given.clipped)
    problem = Problem(
        f, f, None, f, given.noise, mask, floor, given.local_noise, given.noise_colour, given.guide
    )
    if isinstance(given.kernel, Imaging):
        problem = _pose_general(problem, given.kernel, fill_iterations, unit_gain)
        brightest = problem.f if problem.operator.data_power is None else f
    else:
        problem = problem._replace(otf=spectral.transfer_function(given.kernel, f.shape))
        f = _filled(problem, fill_iterations)
        problem = problem._replace(f=f, f_hat=spectral.fft(f))
    peak = jnp.max(jnp.abs(brightest)) if given.peak is None else given.peak
    return problem._replace(peak=jnp.where(peak > 0, peak, 1))


def _state_axes(axis: int) -> Any:
    return State(axis, axis, 0, None, 0, 0, 0)  # type: ignore[arg-type]


def prepare(model: Model, given: Given) -> tuple[Problem, State]:
    """`init`, for arguments that have been checked."""
    if isinstance(given.kernel, PerChannel):
        given, axis = by_channel(given)
        problem, state = jax.vmap(lambda one: prepare(model, one), out_axes=(0, _state_axes(axis)))(given)
        return problem._replace(general=_Channels(axis)), state
    problem = pose(given, model._fill_iterations, model._expects_unit_gain)
    return problem, cast(model, problem.f.dtype).start(problem)


def init(
    model: Model,
    f: ArrayLike,
    kernel: ArrayLike | Imaging | None,
    *,
    mask: ArrayLike | None = None,
    clipped: ArrayLike | None = None,
    noise: ArrayLike | Noise = 3.0,
    peak: ArrayLike | None = None,
) -> tuple[Problem, State]:
    """Set up a periodic problem, and the state from which `step` starts.

    Args:
        model: The equation and its parameters.
        f: The observed image, of 1 to 3 dimensions. Shipped models expect the 0-255 scale.
        kernel: The blur, used as given, with its centre at `size // 2`; None for no blur; or an operator
            from `physics`.
        mask: True where `f` is observed. The other pixels may hold anything, NaN included.
        clipped: True where `f` is saturated, and so only a lower bound.
        noise: The noise's standard deviation or a `Noise`, for the models that follow it and for masks.
        peak: The paper's `M`. The default is the largest observed magnitude.
    """
    return prepare(model, checked(model, f, kernel, mask, clipped, noise, peak))


def step(model: Model, problem: Problem, state: State) -> State:
    """Advance the model's equation by one time step.

    Example:
        >>> import jax, nlrd_jax as nlrd
        >>> model = nlrd.NLRD()
        >>> problem, state = nlrd.init(model, 255 * np.eye(16), nlrd.kernels.disk(2))
        >>> state, _ = jax.lax.scan(lambda s, _: (nlrd.step(model, problem, s), None), state, length=5)
        >>> int(state.steps), state.u.shape
        (5, (16, 16))
    """
    if isinstance(problem.general, _Channels):
        axes = _state_axes(int(problem.general))
        return jax.vmap(step, (None, 0, axes), axes)(model, problem._replace(general=None), state)
    model = cast(model, state.u.dtype)
    terms = model.diffusion(problem, state)
    change, filled, u = scheme(model.scheme, model.cycle)(terms, problem, state)
    u_hat, anchor = state.u_hat + change, state.anchor
    if terms.momentum is not None and anchor is not None:
        u, u_hat, anchor = None, u_hat + terms.momentum * (u_hat - anchor), u_hat
    advanced = State(
        u=spectral.ifft(u_hat, state.u.shape) if u is None else u,
        v=state.v if terms.v is None else terms.v,
        u_hat=u_hat,
        steps=state.steps + 1,
        memory=state.memory if terms.memory is None else terms.memory,
        anchor=anchor,
        filled=state.filled if filled is None else filled,
    )
    return model.finish(problem, advanced)
