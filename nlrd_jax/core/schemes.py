"""Time schemes, and their stability limits.

Each maps a model's frozen terms to the change of the spectrum of `u` over one step. Writing them as
changes keeps a steady state exact in float32.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jax.typing import ArrayLike

from nlrd_jax.core import spectral
from nlrd_jax.core.fill import settle
from nlrd_jax.core.state import Diffusion, Problem, State


def _force(terms: Diffusion, problem: Problem, u: Array, u_hat: Array) -> Array:
    """The spectrum of `u_t`."""
    return spectral.fft(terms.apply(u)) + terms.lam * problem.reaction(u_hat)


def _explicit(terms: Diffusion, problem: Problem, state: State, cycle: int) -> Array:
    return terms.tau * _force(terms, problem, state.u, state.u_hat)


def _semi_implicit(terms: Diffusion, problem: Problem, state: State, cycle: int) -> Array:
    inertia = 1 / terms.tau + terms.lam * spectral.abs2(problem.otf)
    return _force(terms, problem, state.u, state.u_hat) * (1 / inertia)


def _stabilised_inverse(terms: Diffusion, problem: Problem) -> Array:
    return 1 / (1 / terms.tau + terms.lam * spectral.abs2(problem.otf) + terms.damping * terms.stiffness)


def _stabilised(terms: Diffusion, problem: Problem, state: State, cycle: int) -> Array:
    return _force(terms, problem, state.u, state.u_hat) * _stabilised_inverse(terms, problem)


def stabilised_with_refills(terms: Diffusion, problem: Problem, state: State) -> tuple[Array, Array]:
    """The stabilised step under a mask, and the observation with its unobserved pixels updated.

    The other schemes hold those pixels at the old `K u`. Here they move towards the new one.
    """
    assert problem.mask is not None and state.filled is not None
    inverse, otf = _stabilised_inverse(terms, problem), problem.otf
    # The change is affine in the spectrum of the observation.
    base = inverse * (spectral.fft(terms.apply(state.u)) - terms.lam * spectral.abs2(otf) * state.u_hat)

    def change(filled: Array) -> Array:
        return base + (terms.lam * inverse) * jnp.conj(otf) * spectral.fft(filled)

    def predict(filled: Array) -> Array:
        return spectral.ifft(otf * (state.u_hat + change(filled)), filled.shape)

    filled = settle(predict, state.filled, problem.mask, problem.floor, terms.refills)
    return change(filled), filled


def _implicit(terms: Diffusion, problem: Problem, state: State, cycle: int) -> Array:
    """Backward Euler by conjugate gradients. JAX differentiates the solution, not the iterations."""
    shape = state.u.shape
    homogeneous = problem._replace(
        f=jnp.zeros_like(problem.f), f_hat=jnp.zeros_like(problem.f_hat), floor=None
    )
    preconditioner = _stabilised_inverse(terms, problem)

    def system(x: Array) -> Array:
        reaction = spectral.ifft(homogeneous.reaction(spectral.fft(x)), shape)
        return x / terms.tau - terms.apply(x) - terms.lam * reaction

    change, _ = cg(
        system,
        spectral.ifft(_force(terms, problem, state.u, state.u_hat), shape),
        M=lambda x: spectral.filtered(x, preconditioner),
        tol=float(jnp.finfo(state.u.dtype).eps) ** 0.6,
        maxiter=200,
    )
    return spectral.fft(change)


def _fed(terms: Diffusion, problem: Problem, state: State, cycle: int) -> Array:
    """One cycle of Fast Explicit Diffusion.

    The box-filter recursion gives the same polynomial as FED's varying step sizes, but every partial
    result is stable, so the steps need no reordering against rounding error.
    """
    base_step = terms.tau / _fed_gain(cycle)

    def inner(carry: tuple[Array, Array], weight: Array) -> tuple[tuple[Array, Array], None]:
        change, previous = carry
        u_hat = state.u_hat + change
        force = _force(terms, problem, spectral.ifft(u_hat, state.u.shape), u_hat)
        return (weight * (change + base_step * force) + (1 - weight) * previous, change), None

    weights = jnp.asarray([(4 * k + 2) / (2 * k + 3) for k in range(cycle)], state.u.dtype)
    zero = jnp.zeros_like(state.u_hat)
    return lax.scan(inner, (zero, zero), weights)[0][0]


def _fed_gain(cycle: int) -> float:
    return cycle * (cycle + 1) / 3


SCHEMES: dict[str, Callable[[Diffusion, Problem, State, int], Array]] = {
    "explicit": _explicit,
    "semi-implicit": _semi_implicit,
    "stabilised": _stabilised,
    "implicit": _implicit,
    "fed": _fed,
}


def stability_limit(scheme: str, stiffness: Array, otf: Array, lam: ArrayLike, cycle: int) -> Array:
    """The largest time step at which no Fourier mode grows, with coefficients frozen."""
    reaction = lam * spectral.abs2(otf)
    if scheme in ("stabilised", "implicit"):
        return jnp.asarray(jnp.inf, reaction.dtype)
    if scheme == "semi-implicit":
        return 2 / jnp.maximum(jnp.max(stiffness - reaction), 0)
    return 2 / jnp.max(stiffness + reaction) * (_fed_gain(cycle) if scheme == "fed" else 1)
