"""A model's source term, and the equations of its extra fields."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from nlrd_jax._numerics import spectral, stencils
from nlrd_jax._numerics.shapes import Field, Scalar
from nlrd_jax.core import _schemes
from nlrd_jax.core.model import Model
from nlrd_jax.core.state import Diffusion, Problem, State


def _on_grid(name: str, x: ArrayLike, like: Field) -> Array:
    if jnp.shape(x) not in ((), like.shape):
        raise ValueError(f"{name} has shape {jnp.shape(x)}; give one number, or a map of shape {like.shape}")
    return jnp.broadcast_to(x, like.shape)


def has_source(model: Model) -> bool:
    """A model from before `Model.source` may have a field of that name."""
    return "source" not in (*model.ranges, *model.settings) and type(model).source is not Model.source


def source_of(model: Model, problem: Problem, state: State) -> Field | None:
    source = model.source(problem, state) if has_source(model) else None
    return None if source is None else _on_grid("the source", source, state.u).astype(state.u.dtype)


def _systems(
    model: Model, problem: Problem, state: State, tau: Array | float
) -> dict[str, tuple[Diffusion, Problem, State]]:
    """Each extra field as the `u` of an equation with no data term, so that every scheme serves it."""
    given, spacing = model.field_terms(problem, state), problem.spacing
    if state.fields is None or set(given) != set(state.fields):
        raise ValueError(f"field_terms gave {sorted(given)}; give the terms of each of {model.extra_fields}")

    def system(name: str, w: Field) -> tuple[Diffusion, Problem, State]:
        a, source = (_on_grid(f"a term of {name}", x, w) for x in given[name])
        a, w_hat = a.astype(w.real.dtype), spectral.fft(w)
        stiffness = jnp.max(a) * spectral.laplacian(w, spacing)
        terms = Diffusion(lambda x: stencils.diffuse(a, x, spacing), stiffness, 0.0, tau)
        alone = Problem(w, w_hat, jnp.zeros_like(w_hat), problem.peak, problem.noise, None)
        return terms._replace(source=source.astype(w.dtype)), alone, State(w, w, w_hat, state.steps)

    return {name: system(name, w) for name, w in state.fields.items()}


def advanced(model: Model, problem: Problem, state: State, tau: Array | float) -> dict[str, Field] | None:
    """The extra fields after one step. They may be negative, which the multiplicative scheme forbids."""
    if not model.extra_fields:
        return None
    name = "stabilised" if model.scheme == "multiplicative" else model.scheme
    return {
        field: own.u
        + spectral.ifft(_schemes.advance(name, model.cycle, terms, alone, own).change, own.u.shape)
        for field, (terms, alone, own) in _systems(model, problem, state, tau).items()
    }


def time_step_limit(model: Model, problem: Problem, state: State) -> Scalar:
    """The least of the limits of `u` and of the extra fields."""
    limit = model.time_step_limit(problem, state)
    for terms, alone, _ in _systems(model, problem, state, 1.0).values() if model.extra_fields else ():
        limit = jnp.minimum(limit, _schemes.limit_of(model.scheme, model.cycle, terms, alone))
    return limit
