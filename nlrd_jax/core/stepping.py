"""`init` and the one `step` that every model, inference and training run through."""

import functools
from collections.abc import Mapping

from jax.typing import ArrayLike

from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.arrays import cast
from nlrd_jax._numerics.shapes import Spacing
from nlrd_jax.core import _fields, _schemes
from nlrd_jax.core._arguments import checked
from nlrd_jax.core._problems import prepare
from nlrd_jax.core.model import Model
from nlrd_jax.core.state import Problem, State
from nlrd_jax.physics._convolution import Blur
from nlrd_jax.physics._noise import Noise


def init(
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
) -> tuple[Problem, State]:
    """Set up a periodic problem, and the state from which `step` starts.

    Args:
        model: The equation and its parameters.
        f: The observed image, of 1 to 3 dimensions. Shipped models expect the 0-255 scale.
        kernel: The blur, used as given, with its centre at `size // 2`; None for no blur; or an operator
            from `physics`.
        mask: True where `f` is observed. The other pixels may hold anything, NaN included. Floats
            between 0 and 1 are `weights`.
        clipped: True where `f` is saturated, and so only a lower bound.
        noise: The noise's standard deviation, one for each pixel, or a `Noise`. Pixels with more of it
            count for less.
        peak: The paper's `M`. The default is the largest observed magnitude.
        weights: A factor on each pixel's residual. A pixel with 0 is unobserved.
        u0: Where `u` starts. The default is the model's own start, which for the equations is `f`.
        fields: Where the model's `extra_fields` start, by name. The default is 0.
        spacing: The distance between pixels along each axis, for derivatives. The kernel stays in pixels.
    """
    data = {"mask": mask, "clipped": clipped, "noise": noise, "peak": peak, "weights": weights}
    return prepare(model, checked(model, f, kernel, u0=u0, fields=fields, spacing=spacing, **data))  # type: ignore[arg-type]


def step(model: Model, problem: Problem, state: State) -> State:
    """Advance the model's equation by one time step.

    That is `u_t = diffusion(u) - Kᵀ λ (K u - f) + source`, and the equations of its other fields.

    Example:
        >>> import jax, numpy as np, nlrd_jax as nlrd
        >>> model = nlrd.NLRD()
        >>> problem, state = nlrd.init(model, 255 * np.eye(16), nlrd.kernels.disk(2))
        >>> state, _ = jax.lax.scan(lambda s, _: (nlrd.step(model, problem, s), None), state, length=5)
        >>> int(state.steps), state.u.shape
        (5, (16, 16))
    """
    return problem.channels.map(functools.partial(_step, cast(model, state.u.dtype)), problem, state)


def _step(model: Model, problem: Problem, state: State) -> State:
    problem = problem.linearised(state.u_hat)
    terms = model.diffusion(problem, state)
    if (source := _fields.source_of(model, problem, state)) is not None:
        terms = terms._replace(source=source)
    move = _schemes.advance(model.scheme, model.cycle, terms, problem, state)
    u, u_hat, anchor = move.u, state.u_hat + move.change, state.anchor
    if terms.momentum is not None and anchor is not None:
        u, u_hat, anchor = None, u_hat + spectral.times(terms.momentum, u_hat - anchor), u_hat
    advanced = State(
        u=spectral.ifft(u_hat, state.u.shape) if u is None else u,
        v=state.v if terms.v is None else terms.v,
        u_hat=u_hat,
        steps=state.steps + 1,
        memory=state.memory if terms.memory is None else terms.memory,
        anchor=anchor,
        filled=state.filled if move.filled is None else move.filled,
        fields=_fields.advanced(model, problem, state, terms.tau),
    )
    return model.finish(problem, advanced)
