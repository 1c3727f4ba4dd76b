"""Diffusion of light that a network steers: the `sky` and `stack` presets."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlrd_jax._numerics import banks, spectral, stencils
from nlrd_jax._numerics.shapes import Field, Symbol
from nlrd_jax.core.model import Model, Parameter, Traits, parameter
from nlrd_jax.core.state import Diffusion, Problem, State

# Light is counted from this many standard deviations of the noise below darkness.
PEDESTAL = 3.0
FWHM = 2.3548  # of a Gaussian, in standard deviations
_MEMORY = 3
# The Wiener filter takes no frequency to have less than this share of the noise's power.
_LEAST_POWER = 0.3
# Under this gain a measured PSF is mostly error, which dividing by the Gaussian must not raise.
FAINT = 0.04
# Over this many pixels, the network takes a plane or a row at a time, which stays in the cache.
_AT_ONCE = 2**17

Result = TypeVar("Result")


class _Memory(NamedTuple):
    """What is carried between steps. The last three are fixed, and all are in units of the noise."""

    before: Field
    hidden: tuple[Field, ...]
    background: Field
    noise: Field
    coverage: Field


class _Around(NamedTuple):
    """A field, and its values behind and ahead along each axis."""

    here: Field
    sides: list[tuple[Field, Field]]

    @classmethod
    def of(cls, x: Field, *known: tuple[Field, Field]) -> "_Around":
        """`known` is for the axes that `x` was sliced from."""
        return cls(x, [*known, *stencils.sides(x)])

    @property
    def mean(self) -> Field:
        return sum((back + ahead for back, ahead in self.sides), self.here) / (2 * len(self.sides) + 1)


def _locally(
    function: Callable[[list[_Around], list[Field]], Result], fields: list[Field], values: list[Field]
) -> Result:
    """A function of some fields with their neighbours, and of some values alone."""
    if fields[0].size <= _AT_ONCE:
        return function(list(map(_Around.of, fields)), values)

    def one(
        carry: tuple[list[Field], ...], item: tuple[list[Field], ...]
    ) -> tuple[tuple[list[Field], ...], Result]:
        (back, here), (ahead, own) = carry, item
        return (here, ahead), function(list(map(_Around.of, here, zip(back, ahead, strict=True))), own)

    start = tuple([x[i] for x in fields] for i in (-1, 0))
    return lax.scan(one, start, ([jnp.roll(x, -1, 0) for x in fields], values))[1]


def _compressed(x: Field) -> Field:
    # This is faster than `log1p`, whose precision near zero is not needed.
    return jnp.sign(x) * jnp.log(1 + jnp.abs(x))


def _smoothed(x: Field) -> Field:
    return x + stencils.laplacian(x) / (2 * x.ndim + 1)


def _gaussian(width: Parameter, like: Field) -> Symbol:
    """The symbol of a Gaussian with this full width at half height."""
    squared = sum(jnp.asarray(omega**2, like.dtype) for omega in spectral.frequencies(like.shape))
    return jnp.exp(-((width / FWHM) ** 2) / 2 * squared)


class SteeredLight(Model):
    """`u_t = g (u + 3σ) + div(c ∇u)`, with 0 as darkness and `σ` the noise there, in 2 or 3 dimensions.

        g = a₁ log(1 + K'ρ) + a₂ Pρ + a₃ g_before           ρ = (f - K u) / (K u + 3σ)

    The first term is the step of Richardson and Lucy, and the second has a Wiener filter `P` in place of
    `K'`. A small network sets the three gains and each axis's `c` at every pixel, from the shape of `u` and
    from how far the residual stands out of the noise.

    A star between pixels cannot be one pixel, and trying to make it one rings. So `K` is the blur divided
    by a Gaussian, which each point then becomes (Magain, Courbin and Sohy 1998).

    Attributes:
        finest: That Gaussian's full width at half height in training, in pixels.
        resolution: The width that points have in the result. One under `finest` counts as that.
        restores_flux: Whether a plain step of Richardson and Lucy follows the last. It needs `finest` at 0.
        weight_of_prior: The regularisation of `P`, for each step.
        powers: How that follows the detail that the blur passes, and the peak over the noise; and how far
            the step of `P` is damped where light is concentrated.
        read: The network's first layer. `mix` is its second and `write` its last.
        biases: For each step, those of all three layers, and how they move with the blur and the noise.
    """

    read: Parameter = parameter(low=-math.inf)
    mix: Parameter = parameter(low=-math.inf)
    write: Parameter = parameter(low=-math.inf)
    biases: Parameter = parameter(low=-math.inf, per_step=True)
    weight_of_prior: Parameter = parameter(per_step=True)
    powers: Parameter = parameter(low=-math.inf, per_step=False)
    finest: float = 0.0
    resolution: float = 0.0
    restores_flux: bool = False
    scheme: str = "multiplicative"
    cycle: int = 3

    learned: ClassVar[tuple[str, ...] | None] = (
        "read",
        "mix",
        "write",
        "biases",
        "weight_of_prior",
        "powers",
    )

    @property
    def dimensions(self) -> tuple[int, ...]:  # type: ignore[override]
        return (len(self.write) - 3 - _MEMORY,)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(fill_iterations=1, follows_noise=True, bulk=2.0, is_differential=False)

    @classmethod
    def untrained(cls, ndim: int, steps: int, width: int, finest: float, seed: int = 0) -> "SteeredLight":
        """A model that starts as a mildly accelerated Richardson and Lucy, with a little diffusion."""
        rng, inputs, outputs = np.random.default_rng(seed), 13 + 2 * ndim + _MEMORY, 3 + ndim + _MEMORY
        shapes = {"read": (width, inputs), "mix": (width, width), "write": (outputs, width)}
        gains = {"read": 1.0, "mix": 0.7, "write": 0.05}
        layers: dict[str, Parameter] = {
            name: rng.normal(0, gains[name] / x[1] ** 0.5, x) for name, x in shapes.items()
        }
        biases, weights = np.zeros((steps, 2 * width + outputs, 3 + ndim)), np.geomspace(0.1, 0.01, steps)
        powers = np.array([0.5, -0.25, 1.0])
        return cls(
            **layers, biases=biases, weight_of_prior=weights, powers=powers, finest=finest, steps=steps
        )

    def start(self, problem: Problem) -> State:
        if problem.data.f.shape != problem.f.shape:
            raise ValueError(
                "this model needs data on the image's own grid; use the default model, or 'light'"
            )
        f, laplacian = problem.f / problem.noise, spectral.laplacian(problem.f)
        light = jnp.maximum(_smoothed(f) + PEDESTAL, 1)
        # A mean of inverse squares all but ignores the stars.
        background = lax.rsqrt(jnp.abs(spectral.filtered(light**-2, jnp.exp(-14 * laplacian))) + 1e-6)
        noise = jnp.ones_like(f) if problem.local_noise is None else problem.local_noise / problem.noise
        coverage = jnp.ones_like(f)
        if problem.mask is not None:
            coverage = spectral.ifft(problem.operator.adjoint(problem.mask), f.shape).clip(0, 1)
        memory = _Memory(light, (jnp.zeros_like(f),) * _MEMORY, background, _smoothed(noise), coverage)
        return super().start(problem).with_u((light - PEDESTAL) * problem.noise)._replace(memory=memory)

    def _biases(self, like: Field, power: Symbol, noise_power: Symbol) -> list[Array]:
        """Those of the three layers, for this blur and noise."""
        total, width = spectral.mean(power, like.shape), len(self.mix)
        spreads = [np.asarray(omega**2, like.dtype) for omega in spectral.frequencies(like.shape)]
        moments = [total, *(spectral.mean(power * x, like.shape) / total for x in spreads)]
        known = [jnp.ones_like(total), *(jnp.log(x + 1e-5) / 3 + 0.7 for x in moments)]
        known.append(jnp.log(spectral.mean(noise_power, like.shape)))
        conditions = jnp.stack(known[: self.biases.shape[-1]])
        return jnp.split(banks.mix(self.biases, conditions)[:, None], [width, 2 * width])

    def _network(
        self, biases: list[Array], chances: list[Array], fields: list[_Around], values: list[Field]
    ) -> tuple[Field, list[Field], list[Field]]:
        """The growth, each axis's gate and the hidden fields."""
        (light, sides), logarithms, *hidden = fields
        seen, plain, sharp, before, background, noise, coverage = values
        moves = [
            jnp.log(jnp.maximum(1 + plain / (0.9 * coverage + 0.1), 0.2)),
            # Light that has gathered in a few pixels would overshoot, if it moved as the blurred light must.
            _compressed(sharp * jnp.exp(self.powers[2] * jnp.log(4 * seen / (seen + light)))),
            jnp.log(light / before),
        ]
        signed = [
            *(x * seen / (chance * noise) for x, chance in zip((plain, sharp), chances, strict=True)),
            *((light - x) / noise for x in (before, seen, background)),
        ]
        for back, ahead in sides:
            signed += [3 * (back + ahead - 2 * light) / noise, 2 * jnp.abs(ahead - back) / noise]
        features = [*map(_compressed, signed), *(2 * x for x in moves), *(x.mean for x in hidden)]
        features += [logarithms.here / 2 - 1, jnp.log(noise), logarithms.here - jnp.log(seen), 1 - coverage]
        features.append(2 * (logarithms.here - logarithms.mean))

        x = jax.nn.relu(banks.mix(self.read, jnp.stack(features).reshape(len(features), -1)) + biases[0])
        x += jax.nn.relu(banks.mix(self.mix, x) + biases[1])
        first, second, third, *rest = (banks.mix(self.write, x) + biases[2]).reshape(-1, *light.shape)
        gains = 6 * jax.nn.sigmoid(first - 1.5), 2 * jax.nn.sigmoid(second - 2), jnp.tanh(third + 0.2)
        growth = 2 * jnp.tanh(sum(gain * move for gain, move in zip(gains, moves, strict=True)) / 2)
        gates = [jax.nn.sigmoid(2 * x - 1) for x in rest[:-_MEMORY]]
        return growth, gates, list(map(jnp.tanh, rest[-_MEMORY:]))

    def diffusion(self, problem: Problem, state: State) -> Diffusion:
        model, memory, operator, shape = self.at(state.steps), state.memory, problem.operator, state.u.shape
        # Where the blur is already finer than the Gaussian, it is left as it is.
        aim = jnp.maximum(_gaussian(self.finest, state.u), FAINT)
        sharpening = lax.rsqrt(jnp.maximum(aim**2, operator.typical))
        power = operator.typical * sharpening**2
        blurred = operator.forward(spectral.times(sharpening, state.u_hat))
        light, seen = (
            jnp.maximum(x / problem.noise + PEDESTAL, y) for x, y in ((state.u, 1e-2), (blurred, 0.5))
        )
        ratio = jnp.maximum(problem.data.residual(blurred) / (problem.noise * seen), -1.5)
        pulled = spectral.times(sharpening, operator.adjoint(ratio))
        # A hazy blur passes so little detail that a fixed weight would leave `P` all but `K'`.
        passed = 9 * spectral.mean(power, shape)
        quality = jnp.clip(problem.peak / (100 * problem.noise), 0.1, 10)
        weight = model.weight_of_prior * passed ** self.powers[0] * quality ** self.powers[1]
        noise_power = jnp.ones_like(power) if problem.noise_power is None else problem.noise_power
        wiener = (1 + weight) / (power + weight * jnp.maximum(noise_power, _LEAST_POWER) + 1e-4)
        plain, sharp = (spectral.ifft(x, shape) for x in (pulled, spectral.times(wiener, pulled)))
        chances = [jnp.sqrt(spectral.mean(power * noise_power * gain**2, shape)) for gain in (1, wiener)]
        growth, gates, hidden = _locally(
            functools.partial(model._network, model._biases(light, power, noise_power), chances),
            [light, jnp.log(light), *memory.hidden],
            [seen, plain, sharp, memory.before, memory.background, memory.noise, memory.coverage],
        )
        # Either of two pixels can shut the face between them.
        faces = [
            gate * other / (2 * len(shape) + 0.5)
            for axis, gate in enumerate(gates)
            for other in stencils.sides(gate, axis)[0]
        ]

        def diffuse(x: Field) -> Field:
            others = itertools.chain(*stencils.sides(x))
            return sum(c * (other - x) for c, other in zip(faces, others, strict=True))  # type: ignore[return-value]

        memory = memory._replace(before=light, hidden=tuple(hidden))
        terms = Diffusion(diffuse, spectral.laplacian(light), 1.0, 1.0, faces[1], memory=memory)
        return terms._replace(growth=growth, darkest=-PEDESTAL * problem.noise)

    def _with_its_flux(self, problem: Problem, state: State) -> State:
        """After one plain step of Richardson and Lucy, which gives each part the light that was seen."""
        blurred, pedestal = problem.operator.forward(state.u_hat), PEDESTAL * problem.noise
        ratio = problem.data.residual(blurred) / jnp.maximum(blurred + pedestal, pedestal / 6)
        pull = spectral.ifft(problem.operator.adjoint(jnp.maximum(ratio, -1.5)), state.u.shape)
        factor = jnp.clip(1 + pull / jnp.maximum(state.memory.coverage, 0.3), 0.2, 5)
        return state.with_u((state.u + pedestal) * factor - pedestal)

    def finish(self, problem: Problem, state: State) -> State:
        if self.restores_flux:
            is_last = state.steps == self.steps
            state = lax.cond(is_last, lambda: self._with_its_flux(problem, state), lambda: state)
        if self.resolution <= self.finest:
            return state
        widening = _gaussian(math.sqrt(self.resolution**2 - self.finest**2), state.u)
        u_hat = spectral.times(jnp.where(state.steps == self.steps, widening, 1), state.u_hat)
        return state._replace(u=spectral.ifft(u_hat, state.u.shape), u_hat=u_hat)
