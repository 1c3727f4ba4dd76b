"""Time schemes, and their stability limits.

Each maps a model's frozen terms to the change of the spectrum of `u` over one step. Writing them as
changes keeps a steady state exact in float32.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jax.typing import ArrayLike

from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.shapes import Data, Field, Scalar, Spectrum, Symbol
from nlrd_jax.core.state import Diffusion, Problem, State


class Move(NamedTuple):
    """The change of the spectrum of `u`. A scheme may also update `State.filled`, or give `u` itself."""

    change: Spectrum
    filled: Field | None = None
    u: Field | None = None


def _whitening(terms: Diffusion, problem: Problem) -> Symbol | float:
    symbol = problem.whitening if terms.whitening is None else terms.whitening
    return 1.0 if symbol is None else symbol


def weight(terms: Diffusion, problem: Problem) -> Symbol | float:
    """λ at each frequency."""
    return terms.lam * _whitening(terms, problem)


def _explicit_part(terms: Diffusion, u: Field) -> Spectrum:
    return spectral.fft(terms.apply(u) if terms.source is None else terms.apply(u) + terms.source)


def _force(terms: Diffusion, problem: Problem, u: Field, u_hat: Spectrum) -> Spectrum:
    """The spectrum of `u_t`."""
    return _explicit_part(terms, u) + spectral.times(weight(terms, problem), problem.reaction(u_hat))


def _explicit(terms: Diffusion, problem: Problem, state: State) -> Move:
    return Move(spectral.times(terms.tau, _force(terms, problem, state.u, state.u_hat)))


def _resolved(terms: Diffusion, problem: Problem, state: State, diagonal: Symbol) -> Move:
    """A step with the reaction and `diagonal` implicit, for an operator that has no symbol."""
    operator, power = problem.operator, 1 / _whitening(terms, problem)
    stiffness = problem.data.stiffness(operator.predicted(state.u_hat))
    # Dividing the equation by the whitening keeps its matrix symmetric.
    force = spectral.times(power, _force(terms, problem, state.u, state.u_hat))
    return Move(operator.resolve(force, terms.lam, power * diagonal, stiffness))


def _by_conjugate_gradients(
    terms: Diffusion,
    problem: Problem,
    state: State,
    inertia: Callable[[Field], Field],
    stiffness: Data | float,
    preconditioner: Symbol,
) -> Move:
    """Solve `(inertia + λ K' stiffness K) change = u_t`. JAX differentiates it implicitly."""
    shape, operator = state.u.shape, problem.operator
    # Half of the whitening on each side keeps the matrix symmetric. It is exact where `K'K` has a symbol.
    root = _whitening(terms, problem) ** 0.5

    def system(x: Field) -> Field:
        x_hat = spectral.times(root, spectral.fft(x))
        if problem.data.is_uniform and problem.general is None:
            normal = -operator.pull(jnp.zeros_like(x), jnp.zeros_like(x_hat), x_hat)
        else:
            normal = operator.adjoint(stiffness * operator.forward(x_hat))
        return inertia(x) + terms.lam * spectral.ifft(spectral.times(root, normal), shape)

    change, _ = cg(
        system,
        spectral.ifft(_force(terms, problem, state.u, state.u_hat), shape),
        M=lambda x: spectral.filtered(x, preconditioner),
        tol=float(jnp.finfo(state.u.dtype).eps) ** 0.6,
        maxiter=200,
    )
    return Move(spectral.fft(change))


def _unevenly(terms: Diffusion, problem: Problem, state: State, diagonal: Symbol) -> Move:
    """A convolution's step under given weights. Their greatest alone would hold back the lighter pixels."""
    stiffness = problem._replace(given_weights=None).data.bound * problem.given_weights  # type: ignore[operator]
    typical = diagonal + weight(terms, problem) * jnp.mean(stiffness) * problem.operator.power
    inertia = functools.partial(spectral.filtered, symbol=diagonal) if diagonal.ndim else diagonal.__mul__
    return _by_conjugate_gradients(terms, problem, state, inertia, stiffness, 1 / typical)


def _semi_implicit(terms: Diffusion, problem: Problem, state: State) -> Move:
    if problem.general is not None:
        return _resolved(terms, problem, state, jnp.asarray(1 / terms.tau))
    if problem.given_weights is not None:
        return _unevenly(terms, problem, state, jnp.asarray(1 / terms.tau))
    inertia = 1 / terms.tau + weight(terms, problem) * problem.data.bound * problem.operator.power
    return Move(spectral.times(1 / inertia, _force(terms, problem, state.u, state.u_hat)))


def _stabilised_inverse(terms: Diffusion, problem: Problem) -> Symbol:
    reaction = weight(terms, problem) * problem.data.bound * problem.operator.typical
    return 1 / (1 / terms.tau + reaction + terms.damping * terms.stiffness)


def _stabilised(terms: Diffusion, problem: Problem, state: State) -> Move:
    if problem.general is not None:
        return _resolved(terms, problem, state, 1 / terms.tau + terms.damping * terms.stiffness)
    inverse, operator = _stabilised_inverse(terms, problem), problem.operator
    if not terms.refills or state.filled is None:
        if problem.given_weights is not None:
            return _unevenly(terms, problem, state, 1 / terms.tau + terms.damping * terms.stiffness)
        return Move(spectral.times(inverse, _force(terms, problem, state.u, state.u_hat)))

    # The other schemes hold unobserved pixels at the old `K u`. Here they move towards the new one, in
    # which the change is affine.
    lam = weight(terms, problem) * problem.data.bound
    base = spectral.times(
        inverse, _explicit_part(terms, state.u) - spectral.times(lam * operator.power, state.u_hat)
    )

    def change(filled: Field) -> Spectrum:
        return base + spectral.times(lam * inverse, operator.adjoint(filled))

    filled = problem.data.completed(
        lambda x: operator.forward(state.u_hat + change(x)), state.filled, terms.refills
    )
    return Move(change(filled), filled)


def _implicit(terms: Diffusion, problem: Problem, state: State) -> Move:
    """Backward Euler."""
    stiffness = problem.data.stiffness(problem.operator.predicted(state.u_hat))
    preconditioner = _stabilised_inverse(terms, problem)
    return _by_conjugate_gradients(
        terms, problem, state, lambda x: x / terms.tau - terms.apply(x), stiffness, preconditioner
    )


def _grown(cycle: int, terms: Diffusion, growth: Field, u: Field) -> Field:
    light = (u - terms.darkest) * jnp.exp(growth)
    # A loop keeps XLA from fusing the stencils into one that works each out many times.
    return lax.fori_loop(0, cycle, lambda _, x: x + terms.tau * terms.apply(x), light) + terms.darkest


def _moved_to(u: Field, terms: Diffusion, state: State) -> Move:
    u = u if terms.source is None else u + terms.tau * terms.source
    return Move(spectral.fft(u) - state.u_hat, u=u)


def _multiplicative(cycle: int, terms: Diffusion, problem: Problem, state: State) -> Move:
    """Each pixel is multiplied by the ratio of what raises it to what lowers it, and so keeps its sign.

    With photon noise and no diffusion, it is the step of Richardson and Lucy.
    """
    if terms.growth is not None:
        return _moved_to(_grown(cycle, terms, terms.growth, state.u), terms, state)
    operator, data, u = problem.operator, problem._replace(weights=None).data, state.u
    blurred = operator.predicted(state.u_hat)
    # The weights are those of the counts themselves, since the step divides by them again.
    trust = terms.lam * (1.0 if problem.local_noise is None else (problem.noise / problem.local_noise) ** 2)
    pull, load = (
        spectral.ifft(operator.adjoint(trust * x), u.shape)
        for x in (data.residual(blurred), data.stiffness(blurred) * blurred)
    )
    c = jnp.broadcast_to(1.0 if terms.c is None else terms.c, u.shape)
    faces = [c + jnp.roll(c, 1, axis) for axis in range(u.ndim)]
    outflow = sum(spectral.per_distance(faces, problem.spacing, 2)) * u
    # The last term stills light that hardly any pixel sees.
    lowering = jnp.maximum(load, 0) + 2 * outflow + 1e-5 * jnp.mean(jnp.abs(load)) + 1e-30
    u *= jnp.maximum(1 + jnp.minimum(terms.tau, 1) * (pull + terms.apply(u)) / lowering, 0.1)
    return _moved_to(u, terms, state)


def _fed_gain(cycle: int) -> float:
    return cycle * (cycle + 1) / 3


def _fed(cycle: int, terms: Diffusion, problem: Problem, state: State) -> Move:
    """One cycle of Fast Explicit Diffusion.

    The box-filter recursion gives the same polynomial as FED's varying step sizes, but every partial
    result is stable, so the steps need no reordering against rounding error.
    """
    base_step = terms.tau / _fed_gain(cycle)

    def inner(carry: tuple[Spectrum, Spectrum], factor: Array) -> tuple[tuple[Spectrum, Spectrum], None]:
        change, previous = carry
        u_hat = state.u_hat + change
        force = _force(terms, problem, spectral.ifft(u_hat, state.u.shape), u_hat)
        return (
            spectral.times(factor, change + spectral.times(base_step, force) - previous) + previous,
            change,
        ), None

    weights = jnp.asarray([(4 * k + 2) / (2 * k + 3) for k in range(cycle)], state.u.dtype)
    zero = jnp.zeros_like(state.u_hat)
    return Move(lax.scan(inner, (zero, zero), weights)[0][0])


NAMES = ("explicit", "semi-implicit", "stabilised", "implicit", "multiplicative", "fed")


def largest_and_shares(x: ArrayLike) -> tuple[ArrayLike, Array | None]:
    """The largest value of a map, and each pixel's share of it. A number has no shares."""
    if jnp.size(x) == 1:
        return (jnp.reshape(x, ()) if jnp.ndim(x) else x), None
    largest = jnp.max(x)
    largest = jnp.where(largest > 0, largest, 1)
    return largest, x / largest  # type: ignore[return-value]


def _with_one_lam(terms: Diffusion, problem: Problem) -> tuple[Diffusion, Problem]:
    """A map of λ weighs the residual, so that the reaction stays the gradient of an energy."""
    if jnp.size(terms.lam) > 1 and jnp.shape(terms.lam) != problem.data.f.shape:
        raise ValueError(
            f"lam has shape {jnp.shape(terms.lam)}; give one number, or a map of shape {problem.data.f.shape}"
        )
    given = problem.given_weights
    lam, shares = largest_and_shares(terms.lam if given is None else terms.lam * given)
    return terms._replace(lam=lam), problem._replace(given_weights=shares)  # type: ignore[arg-type]


def advance(name: str, cycle: int, terms: Diffusion, problem: Problem, state: State) -> Move:
    """One step of the scheme of this name. Under a map of τ, each pixel takes its share of the largest."""
    schemes: tuple[Callable[[Diffusion, Problem, State], Move], ...] = (
        *(_explicit, _semi_implicit, _stabilised, _implicit),
        *(functools.partial(scheme, cycle) for scheme in (_multiplicative, _fed)),
    )
    tau, shares = largest_and_shares(terms.tau)
    move = schemes[NAMES.index(name)](*_with_one_lam(terms._replace(tau=tau), problem), state)  # type: ignore[arg-type]
    if shares is None:
        return move
    change = shares * (spectral.ifft(move.change, shares.shape) if move.u is None else move.u - state.u)
    return Move(spectral.fft(change), move.filled, state.u + change)


def limit_of(name: str, cycle: int, terms: Diffusion, problem: Problem) -> Scalar:
    """An explicit reaction upsets a step, and so counts at its most. An implicit one steadies it."""
    terms, problem = _with_one_lam(terms, problem)
    least = 1.0 if problem.given_weights is None else jnp.min(problem.given_weights)
    operator = problem.operator
    power = least * operator.typical if name == "semi-implicit" else problem.data.bound * operator.power
    return stability_limit(name, terms.stiffness, power, weight(terms, problem), cycle)


def stability_limit(name: str, stiffness: Symbol, power: Symbol, lam: ArrayLike, cycle: int) -> Scalar:
    """The largest time step at which no Fourier mode grows, with coefficients frozen."""
    reaction = lam * power
    if name in ("stabilised", "implicit", "multiplicative"):
        return jnp.asarray(jnp.inf, reaction.dtype)
    if name == "semi-implicit":
        return 2 / jnp.maximum(jnp.max(stiffness - reaction), 0)
    return 2 / jnp.max(stiffness + reaction) * (_fed_gain(cycle) if name == "fed" else 1)
