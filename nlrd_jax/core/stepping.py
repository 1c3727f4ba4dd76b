"""`init` and the one `step` that every model, inference and training run through."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nlrd_jax.core import spectral
from nlrd_jax.core.fill import fill
from nlrd_jax.core.model import Model, is_concrete
from nlrd_jax.core.schemes import SCHEMES, stabilised_with_refills
from nlrd_jax.core.state import Problem, State

Tree = TypeVar("Tree")


def cast(tree: Tree, dtype: Any) -> Tree:
    """Give every leaf one dtype, so that the image alone decides the precision."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def as_float(name: str, x: ArrayLike) -> Array:
    """A float32 array, or a float64 one if it is given and JAX allows it."""
    x = jnp.asarray(x)
    if jnp.iscomplexobj(x):
        raise ValueError(f"{name} is complex; pass its real part or its magnitude")
    return x.astype(jnp.float64 if x.dtype == jnp.float64 else jnp.float32)


def checked(
    model: Model, f: Any, kernel: Any, mask: Any, clipped: Any, noise: Any, peak: Any
) -> tuple[Any, ...]:
    """The arguments of `prepare` as arrays of one dtype. Values are checked unless they are traced."""
    if not isinstance(model, Model):
        raise ValueError(f"the model is a {type(model).__name__}; pass one such as NLRD() or load(name)")
    f = as_float("the image", f)
    if f.ndim not in model.dimensions or f.size == 0:
        allowed = " or ".join(map(str, model.dimensions))
        raise ValueError(
            f"the image has shape {f.shape}, but {type(model).__name__} takes {allowed} non-empty axes; "
            "use jax.vmap for channels and batches, or a model for this many dimensions"
        )
    kernel = as_float("the kernel", np.ones((1,) * f.ndim) if kernel is None else kernel)
    if kernel.ndim != f.ndim or kernel.size == 0:
        raise ValueError(
            f"the kernel has shape {kernel.shape} and the image {f.shape}; "
            "give the kernel one axis for each of the image's, and use jax.vmap for channels"
        )
    if is_concrete(kernel) and not (np.isfinite(kernel).all() and np.asarray(kernel).sum() != 0):
        raise ValueError("the kernel is not finite or sums to zero; pass a blur kernel that sums to 1")
    for name, flags in (("mask", mask), ("clipped", clipped)):
        if flags is not None and np.shape(flags) != f.shape:
            raise ValueError(f"{name} has shape {np.shape(flags)}; give it the image's shape, {f.shape}")
    if mask is None and is_concrete(f) and not np.isfinite(f).all():
        raise ValueError("the image is not finite; pass mask=isfinite(f) to leave those pixels unobserved")
    if is_concrete(noise) and not (np.ndim(noise) == 0 and 0 < noise < np.inf):
        raise ValueError(f"noise is {noise}; give one positive standard deviation")
    mask, clipped = (None if flags is None else jnp.asarray(flags, bool) for flags in (mask, clipped))
    return cast((f, kernel, mask, clipped, noise, peak), f.dtype)


def prepare(
    model: Model,
    f: Array,
    kernel: Array,
    mask: Array | None,
    clipped: Array | None,
    noise: Array,
    peak: Array | None,
) -> tuple[Problem, State]:
    """`init`, for arguments that have been through `checked`."""
    otf = spectral.transfer_function(kernel, f.shape)
    if mask is not None:
        f = jnp.where(mask > 0, f, 0)
    if peak is None:
        peak = jnp.max(jnp.abs(f))
    floor = None
    if clipped is not None:
        mask = jnp.ones_like(f) if mask is None else mask
        floor, mask = jnp.where(clipped * mask > 0, f, -jnp.inf), mask * (1 - clipped)
    if mask is not None:
        f = fill(f, mask, floor, otf, noise)
    problem = Problem(f, spectral.fft(f), otf, jnp.where(peak > 0, peak, 1), noise, mask, floor)
    return problem, cast(model, f.dtype).start(problem)


def init(
    model: Model,
    f: ArrayLike,
    kernel: ArrayLike | None,
    *,
    mask: ArrayLike | None = None,
    clipped: ArrayLike | None = None,
    noise: ArrayLike = 3.0,
    peak: ArrayLike | None = None,
) -> tuple[Problem, State]:
    """Set up a periodic problem, and the state from which `step` starts.

    Args:
        model: The equation and its parameters.
        f: The observed image, of 1 to 3 dimensions. Shipped models expect the 0-255 scale.
        kernel: The blur, used as given, with its centre at `size // 2`; None for no blur.
        mask: True where `f` is observed. The other pixels may hold anything, NaN included.
        clipped: True where `f` is saturated, and so only a lower bound.
        noise: The noise's standard deviation, for the models that follow it and for masks.
        peak: The paper's `M`. The default is the largest observed magnitude.
    """
    return prepare(model, *checked(model, f, kernel, mask, clipped, noise, peak))


def step(model: Model, problem: Problem, state: State) -> State:
    """Advance the model's equation by one time step.

    Example:
        >>> import nlrd_jax as nlrd
        >>> model = nlrd.NLRD()
        >>> problem, state = nlrd.init(model, 255 * np.eye(16), nlrd.kernels.disk(2))
        >>> state, _ = jax.lax.scan(lambda s, _: (nlrd.step(model, problem, s), None), state, length=5)
        >>> int(state.steps), state.u.shape
        (5, (16, 16))
    """
    model = cast(model, state.u.dtype)
    terms = model.diffusion(problem, state)
    filled = state.filled
    if terms.refills and state.filled is not None and model.scheme == "stabilised":
        change, filled = stabilised_with_refills(terms, problem, state)
    else:
        change = SCHEMES[model.scheme](terms, problem, state, model.cycle)
    u_hat, anchor = state.u_hat + change, state.anchor
    if terms.momentum is not None and anchor is not None:
        u_hat, anchor = u_hat + terms.momentum * (u_hat - anchor), u_hat
    advanced = State(
        u=spectral.ifft(u_hat, state.u.shape),
        v=state.v if terms.v is None else terms.v,
        u_hat=u_hat,
        steps=state.steps + 1,
        memory=state.memory if terms.memory is None else terms.memory,
        anchor=anchor,
        filled=filled,
    )
    return model.finish(problem, advanced)
