"""Learning the blur from a calibration pair: a sharp image and its blurred observation."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy import ndimage

from nlrd_jax._apply.selection import models_for, with_its_points
from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.shapes import AnyArray
from nlrd_jax.core._running import run
from nlrd_jax.core.model import Model, check_count
from nlrd_jax.core.solution import Status
from nlrd_jax.degradation import Pair
from nlrd_jax.errors import DivergenceError
from nlrd_jax.io._atomic import PathLike
from nlrd_jax.learning._data import Dataset
from nlrd_jax.learning._examples import Source
from nlrd_jax.learning._pairs import link_pair
from nlrd_jax.learning._updates import default_optimizer
from nlrd_jax.model_files import resolve
from nlrd_jax.physics._borders import cropped
from nlrd_jax.physics._convolution import Convolution
from nlrd_jax.restoration.noise import estimate_noise

Free = TypeVar("Free")


@dataclasses.dataclass(frozen=True)
class BlurFit:
    """A learned blur: its `kernel`, the `parameters` of its family if it has one, and the loss `history`."""

    kernel: np.ndarray
    parameters: dict[str, float | list[float]]
    history: np.ndarray


def _descend(
    pair: Pair,
    make: Callable[[Free], Array],
    free: Free,
    optimizer: optax.GradientTransformation,
    updates: int,
    model: Model | PathLike,
    boundary: str,
    consistency: float,
) -> tuple[Free, np.ndarray]:
    """Minimise the error of restoring with the kernel, plus the error of blurring with it.

    The first alone would favour a kernel that also offsets the model's own smoothing.
    """
    check_count("updates", updates)
    model, extent = resolve(model), make(free).shape
    if any(k > n // 2 for k, n in zip(extent, np.shape(pair.observed), strict=False)):
        raise ValueError(
            f"a kernel of shape {extent} is too large to learn from this pair; use a larger image"
        )
    if not (links := link_pair(pair, "the pair", boundary, extent)):
        raise ValueError("the clean image has no values; give the sharp image of the same scene")
    # The box only sets how far an open border is padded, so nothing may be inferred from it.
    link, model = (
        links[0]._replace(kernel=np.ones(extent)),
        with_its_points(models_for(model, len(extent), 1).luminance),
    )
    sides = link.sides(pair)
    observed = np.where(
        np.isin(sides.read(), link.match.fills[0] if link.match else ()), np.nan, sides.read()
    )
    noise = estimate_noise(observed[0]) if pair.noise is None else pair.noise
    pair = Pair(observed[0], pair.clean, link.kernel, noise=noise)
    source = Source(
        Dataset([pair], None, boundary), None, model, {"find_defects": False, "trust_kernel": True}
    )
    rng = np.random.default_rng(0)
    (example,) = source.observed(source.drawn(0, link, rng), rng)
    assert example.clean is not None
    (plane,), clean, scored = example.observation.leading, example.clean[0], example.scored[0]
    blurred = cropped(plane.f, clean.shape)
    # The blur near a gap or an open border came from pixels that the sharp image does not hold.
    inner = ndimage.minimum_filter(scored, extent, mode="wrap" if boundary == "periodic" else "constant")
    if not inner.any():
        raise ValueError(
            "every pixel lies within a kernel's reach of a gap; fill the gaps, or use a smaller size"
        )

    def loss(free: Free) -> Array:
        kernel = make(free)
        solution = run(model, plane._replace(operator=Convolution(kernel)))
        restoring = jnp.mean((cropped(solution.u, clean.shape) - clean) ** 2, where=scored)
        misfit = spectral.convolve(jnp.asarray(clean), kernel) - blurred
        blurring = jnp.mean(misfit**2, where=inner)
        total = jnp.log(restoring + 1e-3) + consistency * jnp.log(blurring + 1e-3)
        return jnp.where(solution.status == int(Status.UNSTABLE), jnp.nan, total)

    @jax.jit
    def update(free: Free, state: optax.OptState) -> tuple[Free, optax.OptState, Array]:
        value, gradient = jax.value_and_grad(loss)(free)
        change, state = optimizer.update(gradient, state, free)
        return optax.apply_updates(free, change), state, value

    state, history, best = optimizer.init(free), [np.inf], free
    for _ in range(updates):
        following, state, value = update(free, state)
        if not np.isfinite(value):
            raise DivergenceError(
                "the solve became unstable while learning the blur; use model='balanced' or 'tuned'"
            )
        best = free if value < min(history) else best
        history.append(float(value))
        free = following
    return best, np.array(history[1:])


def fit_kernel(
    observed: AnyArray,
    clean: AnyArray,
    size: int,
    *,
    model: Model | PathLike = "balanced",
    noise: float | None = None,
    boundary: str = "periodic",
    updates: int = 300,
    consistency: float = 10.0,
) -> BlurFit:
    """Learn a non-negative kernel of `size` pixels a side, by gradient through the solver.

    It minimises `log ‖solve(f, k) - u‖² + consistency · log ‖k * u - f‖²`.

    Args:
        observed: The blurred gray image.
        clean: The same scene, sharp. It is registered and matched in brightness, as in `fit`, so that the
            kernel is centred. An irregular kernel that fits in `size` keeps the shift instead.
        consistency: The weight of the error of `kernel * clean` beside that of the restored image.
            At 0 the kernel is whichever restores best, which need not be the physical one.
    """
    check_count("size", size)

    def make(logits: Array) -> Array:
        return jax.nn.softmax(logits, axis=None)

    pair, start = Pair(observed, clean, "auto", noise=noise), jnp.zeros((size,) * np.ndim(observed))
    logits, history = _descend(
        pair, make, start, default_optimizer(updates, 0.3), updates, model, boundary, consistency
    )
    return BlurFit(np.array(make(logits), np.float64), {}, history)


def fit_blur(
    observed: AnyArray,
    clean: AnyArray,
    family: Callable[..., Array],
    start: Mapping[str, float | Sequence[float]],
    *,
    size: int | Sequence[int],
    model: Model | PathLike = "balanced",
    noise: float | None = None,
    boundary: str = "periodic",
    updates: int = 100,
    consistency: float = 10.0,
) -> BlurFit:
    """Learn the parameters of a family of kernels. The other arguments are those of `fit_kernel`.

    Args:
        family: A function of `kernels`, or any differentiable `f(**parameters, size=size)`.
        start: A first guess, such as `{"length": 9, "angle": 30}`. `angle` is in degrees; every other
            parameter stays positive, and may be a sequence. Fix the rest with `functools.partial`.
        size: The side of the kernel's array, large enough for the true blur.
    """
    if not start or not all(
        np.all(np.isfinite(x) & ((np.asarray(x) > 0) | (name == "angle"))) for name, x in start.items()
    ):
        raise ValueError(f"the start is {dict(start)}; give positive values, such as {{'sigma': 2.0}}")

    def values(free: dict[str, Array]) -> dict[str, Array]:
        return {name: jnp.rad2deg(x) if name == "angle" else jnp.exp(x) for name, x in free.items()}

    def make(free: dict[str, Array]) -> Array:
        return family(**values(free), size=size)

    pair = Pair(observed, clean, "auto", noise=noise)
    free = {
        name: (jnp.deg2rad if name == "angle" else jnp.log)(jnp.asarray(x, float))
        for name, x in start.items()
    }
    free, history = _descend(
        pair, make, free, default_optimizer(updates, 0.05), updates, model, boundary, consistency
    )
    return BlurFit(
        np.array(make(free), np.float64), {name: x.tolist() for name, x in values(free).items()}, history
    )
