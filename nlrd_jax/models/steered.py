"""Diffusion steered by a wide second field: the `fast`, `balanced` and `best` presets."""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float
from scipy.fft import dct

from nlrd_jax._numerics import banks, blocks, spectral, stencils, wiener
from nlrd_jax._numerics.compiling import SMALL_CONVOLUTIONS, WIDE_VECTORS
from nlrd_jax._numerics.shapes import Field, Symbol
from nlrd_jax.core.model import Parameter, Traits, parameter
from nlrd_jax.core.state import Diffusion, Problem, State
from nlrd_jax.models._scheduled import Scheduled, conditions

_CONDITIONS, _MAPS, _SCALARS = 18, 2, 7
# No frequency counts as having much less than this share of the noise's power.
_LEAST_POWER = 0.12

Responses = Float[Array, "corners n"]


class Memory(NamedTuple):
    """What the model carries from step to step."""

    conditions: Float[Array, " conditions"]
    maps: Float[Array, "corners 2"] | None  # the logarithm of the relative noise, and the share unobserved
    z: Float[Array, "rows columns channels"]
    turned: "Memory | None" = None  # the same, for the picture upside down
    log_power: Symbol | None = None  # of the noise, if the model whitens it
    covariance: Float[Array, "36 36"] | None = None  # of the noise under a filter


def _turned(x: Field) -> Field:
    """Half a turn, which is its own inverse. It moves the cells by one pixel, whatever the shape."""
    return jnp.roll(x[::-1, ::-1], [(1 - n) % blocks.CELL for n in x.shape], (0, 1))


def _conditions(problem: Problem) -> Float[Array, " 18"]:
    """1, the noise, the kernel's power, what survives of nine bands of detail, and the noise's spectrum.

    The last three are the noise's power in the middle band, the size of the kernel's error, and that again
    if the blur is no convolution, as for a focus map.
    """
    f, power = problem.f, problem.operator.typical
    kept = power / wiener.normal(power, wiener.usual_weight(problem.noise), f)
    sparse = tuple(slice(None, None, n // 128 + 1) for n in f.shape)
    down, across = (omega[sparse] / (2 * np.pi) for omega in spectral.frequencies(f.shape))
    radius, angle = np.hypot(down, across), np.arctan2(down, across)
    bands = [
        np.exp(-(((radius - middle) / 0.07) ** 2)) * np.cos(angle - turn * np.pi / 4) ** 4
        for middle in (0.14, 0.3)
        for turn in range(4)
    ] + [np.exp(-(((radius - 0.5) / 0.1) ** 2))]
    weights = np.array([band.ravel() / (band.sum() + 1e-30) for band in bands], f.dtype)
    spectrum = jnp.zeros(3, f.dtype) if problem.noise_spectrum is None else problem.noise_spectrum
    survivors = banks.mix(jnp.asarray(weights), kept[sparse].ravel()) - 0.4
    middle = jnp.zeros((), f.dtype)
    if problem.noise_power is not None:
        middle = (
            jnp.log(banks.mix(jnp.asarray(weights[:8].mean(0)), problem.noise_power[sparse].ravel()) + 1e-3)
            / 2
        )
    error = jnp.log(1 + spectrum[2] * problem.noise**2 / 2).clip(max=4) / 2
    others = jnp.stack([middle, error, error * float(problem.general is not None)])
    return jnp.concatenate([jnp.ones(1, f.dtype), conditions(problem), survivors, spectrum, others])


def _maps(problem: Problem, view: Callable[[Field], Field] = lambda x: x) -> Float[Array, "corners 2"] | None:
    observed, local = problem.observed, problem.local_noise
    local = None if local is None else problem.operator.on_image(local)
    if observed is None and local is None:
        return None
    observed, local = jax.tree.map(view, (observed, local))
    unobserved = blocks.corner_means(jnp.zeros_like(problem.f) if observed is None else 1 - observed)
    if local is None:
        return jnp.stack([jnp.zeros_like(unobserved), unobserved], 1)
    variance = (local / problem.noise) ** 2
    variance = variance if observed is None else jnp.where(observed > 0, variance, 1)
    # One pixel's own value is too noisy a measure of its brightness.
    variance += stencils.diffuse(jnp.full_like(variance, 0.2), variance)
    return jnp.stack([jnp.log(blocks.corner_means(variance) + 1e-4) / 2, unobserved], 1)


def _compressed(x: Responses) -> tuple[Responses, Responses]:
    """A signed and an unsigned measure of responses, both of which grow only logarithmically."""
    energy = jnp.log(1 + x * x)
    return x * (1 + energy / 2) / (1 + jnp.abs(x)), energy


class Steered(Scheduled):
    """An extension of the paper's equation: learned filters `W_i`, and a field `z` for its `v`. Planes only.

        u_t = -Σ g_i W_i'(c_i W_i u) - λ S⁻ᵖ K'(K u - f)   S is the noise's spectrum
        E_i = log(1 + (k_i W_i u / σ)²)                    σ is the noise at that place
        h   = relu(write · [E, signed E])
        z   ← z / 2 + mixing(z + down · h)
        c_i = sigmoid(1 - β_i E_i + read · relu(h + up · relu(z)))

    The filters are 6 × 6 with zero mean, at a stride of 2, where `h` lives too. `z` has one vector for each
    4 × 4 pixels. All steps share the matrices, and each has its own filters, biases and scalars.

    Attributes:
        filters: `(steps, n, 36)`.
        gain: `(steps, n)`, the `g_i`.
        k: `(steps, n)`.
        beta: `(steps, n)`.
        response: `(steps, 18, 3 n + m + 7)`. How the logarithms of `gain` and `k`, the biases of `c` and `h`,
            the time step, the damping and the momentum move with the noise and the kernel. The last four
            columns give the exponent of the whitening, and how each filter follows the noise that it passes.
            A model with 15 rows and none of those four sees only a summary of the noise's spectrum.
        bias: `(steps, layers + 1, 18, channels)`, the same for `z`.
        write: `(2 n + 2, m)`. Its last rows read the local noise and the gaps.
        local: `(fine layers, 9 m, m)`, 3 × 3 convolutions of `h`.
        down: `(4 m, channels)`.
        mixing: `(layers, 9 channels, channels)`, 3 × 3 convolutions of `z`.
        up: `(channels, 4 m)`.
        read: `(m, n)`.
        wiener_response: `(18,)`.
        fills: Iterations of the first guess at unobserved pixels. For a blur within 7 × 7 pixels, `restore`
            halves these and `refills`.
        both_ways: Whether to take the mean of the diffusion and that of the picture upside down, whose
            errors differ. That takes twice the time, and no training.
        separates_lights: Whether it was trained on scenes without very bright points, which `apply` then
            restores apart.
        hands_on_stars: Whether `restore` dispatches a field of stars to `sky`. `fit` turns that off if it
            trains on such scenes.
    """

    filters: Parameter = parameter(low=-jnp.inf, scale=0.25)
    gain: Parameter = parameter()
    k: Parameter = parameter()
    beta: Parameter = parameter(scale=0.5)
    response: Parameter = parameter(low=-jnp.inf, scale=0.7)
    bias: Parameter = parameter(low=-jnp.inf, scale=0.7)
    write: Parameter = parameter(low=-jnp.inf, scale=0.2, per_step=False)
    local: Parameter = parameter(low=-jnp.inf, scale=0.1, per_step=False)
    down: Parameter = parameter(low=-jnp.inf, scale=0.2, per_step=False)
    mixing: Parameter = parameter(low=-jnp.inf, scale=0.1, per_step=False)
    up: Parameter = parameter(low=-jnp.inf, scale=0.2, per_step=False)
    read: Parameter = parameter(low=-jnp.inf, scale=0.7, per_step=False)
    fills: int = 6
    separates_lights: bool = True
    both_ways: bool = False
    hands_on_stars: bool = False

    dimensions: ClassVar[tuple[int, ...]] = (2,)
    # How many groups of `n` numbers `write` takes in, and `read` gives out.
    _groups: ClassVar[tuple[int, int]] = (2, 1)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(
            fill_iterations=self.fills,
            follows_noise=True,
            cell=blocks.CELL,
            reach=32,
            compiler_options=SMALL_CONVOLUTIONS + WIDE_VECTORS,
        )

    @classmethod
    def untrained(
        cls,
        *,
        steps: int = 4,
        filters: int = 32,
        width: int = 16,
        channels: int = 32,
        layers: int = 2,
        fine_layers: int = 0,
        seed: int = 0,
    ) -> Self:
        """A starting point for `fit`: up to eight 3 × 3 cosines in four places each, and a silent `z`."""
        rng, n, m = np.random.default_rng(seed), filters, width
        basis = dct(np.eye(3), norm="ortho", axis=0)
        by_frequency = np.argsort(np.add.outer(range(3), range(3)).ravel(), kind="stable")[1:]
        cosines = np.kron(basis, basis)[by_frequency].reshape(8, 3, 3)
        bank = [
            np.pad(w, ((1 + i, 2 - i), (1 + j, 2 - j))).ravel() for w in cosines for i, j in np.ndindex(2, 2)
        ]

        def random(*shape: int) -> np.ndarray:
            return rng.normal(size=shape) / math.sqrt(shape[-2])

        response = np.zeros((_CONDITIONS, 3 * n + m + _SCALARS))
        response[1, : 2 * n] = 1
        rows: dict[str, ArrayLike | list[np.ndarray]] = {
            "lam": 1,
            "tau": 400,
            "damping": 0.9,
            "momentum": 0.1,
            "filters": bank[:n],
        }
        rows |= {"gain": np.full(n, 0.25), "k": np.ones(n), "beta": np.ones(n), "response": response}
        rows["bias"] = np.zeros((layers + 1, _CONDITIONS, channels))
        values = {name: np.stack([np.asarray(row)] * steps) for name, row in rows.items()} | {
            "write": random(cls._groups[0] * n + _MAPS, m),
            "local": random(fine_layers, 9 * m, m),
            "down": random(4 * m, channels),
            "mixing": random(layers, 9 * channels, channels),
            "up": random(channels, 4 * m),
            "read": 0.05 * random(m, cls._groups[1] * n),
            "wiener_response": np.zeros(_CONDITIONS),
        }
        return cls(steps=steps, **{name: x.astype(np.float32) for name, x in values.items()})  # type: ignore[arg-type]

    def start(self, problem: Problem) -> State:
        known, grid = _conditions(problem)[: len(self.wiener_response)], blocks.grid(problem.f.shape)
        z = jnp.zeros((*grid, self.down.shape[1]), problem.f.dtype)
        memory, power = Memory(known, _maps(problem), z), jnp.ones((), z.dtype)
        if problem.noise_power is not None and len(known) == _CONDITIONS:
            power = (problem.noise_power + _LEAST_POWER) / (1 + _LEAST_POWER)
            covariance = banks.tap_covariance(power, math.isqrt(self.filters.shape[-1]), problem.f.shape)
            memory = memory._replace(log_power=jnp.log(power), covariance=covariance)
        if self.both_ways:
            memory = memory._replace(turned=memory._replace(maps=_maps(problem, _turned), log_power=None))
        return self._wiener_start(problem, known, power)._replace(memory=memory)

    def _steer(self, h: Float[Array, "corners m"], memory: Memory) -> tuple[Array, Array]:
        """Let `h` and `z` inform each other, with the parameters of one step."""
        z, biases = memory.z, banks.mix(memory.conditions, self.bias)[:, None, None]
        for weights in self.local:
            h += jax.nn.relu(blocks.convolve_corners(h, weights, z.shape[:2]))
        z += banks.mix(h.reshape(*z.shape[:2], -1), self.down) + biases[0]
        a = z
        for layer, weights in enumerate(self.mixing):
            a = blocks.convolve(jax.nn.relu(a) if layer else a, weights) + biases[layer + 1]
            if layer % 2 or layer == len(self.mixing) - 1:
                z = a = (z / 2 if layer < 2 else z) + 0.7 * a
        return jax.nn.relu(h + banks.mix(jax.nn.relu(z), self.up).reshape(h.shape)), z

    def _guide(self, problem: Problem) -> Field | None:
        return None

    def diffusion(self, problem: Problem, state: State) -> Diffusion:
        now, guide = self.at(state.steps), self._guide(problem)
        terms = now._one_way(problem, state.u, guide, state.memory)
        if not self.both_ways:
            return terms
        u, guide = jax.tree.map(_turned, (state.u, guide))
        other = now._one_way(problem, u, guide, state.memory.turned)
        return terms._replace(
            apply=lambda x: (terms.apply(x) + _turned(other.apply(u if x is state.u else _turned(x)))) / 2,
            memory=terms.memory._replace(turned=other.memory),
        )

    def _one_way(self, problem: Problem, u: Field, guide: Field | None, memory: Memory) -> Diffusion:
        """The diffusion, with the parameters of one step."""
        bank, n = self.filters - self.filters.mean(1, keepdims=True), len(self.gain)
        shifts = banks.mix(memory.conditions, self.response)
        of_filters, h_bias, scalars = jnp.split(shifts, [3 * n, 3 * n + len(self.read)])
        of_filters = of_filters.reshape(3, n)
        if memory.covariance is not None:
            passed = (banks.mix(bank, memory.covariance) * bank).sum(1) + 1e-12
            of_filters += scalars[4:, None] * jnp.log(passed / ((bank**2).sum(1) + 1e-12))[None]
        gain, k, c_bias = of_filters
        gain, k = self.gain * jnp.exp(gain), (self.k * jnp.exp(k) / problem.noise)[None]
        matrix = blocks.strided(bank)

        def analyse(x: Field) -> Responses:
            return blocks.by_corner(banks.mix(blocks.windows(x), matrix))

        responses = analyse(u)
        if problem.local_noise is not None and memory.maps is not None:
            k = k * jnp.exp(-memory.maps[:, :1])
        signed, energy = _compressed(k * responses)
        inputs = [signed, energy]
        if guide is not None:
            led = analyse(guide) / 8
            led_signed, led_energy = _compressed(k * led)
            inputs += [signed * led_signed / (1 + led_energy), led_energy]
        h = h_bias[None] + sum(
            banks.mix(x, self.write[i * n : (i + 1) * n] / 2) for i, x in enumerate(inputs)
        )
        if memory.maps is not None:
            h += memory.maps[:, :1] * self.write[-2:-1] + memory.maps[:, 1:] * (3 * self.write[-1:])
        h, z = self._steer(jax.nn.relu(h), memory)
        c = (
            1 + jnp.tanh((1 + c_bias[None] - self.beta[None] * energy + banks.mix(h, self.read[:, :n])) / 2)
        ) / 2

        def apply(x: Field) -> Field:
            slopes = responses if x is u else analyse(x)
            if guide is not None:
                slopes -= banks.mix(h, self.read[:, n:]) * led
            # XLA does not vectorise a product that it has fused with this reshape. Nor do its older
            # emitters vectorise one that overwrites a factor, which the new axis prevents.
            flux = stencils.unfused(lambda y: y.reshape(*z.shape[:2], -1), c[None] * slopes[None])
            return blocks.fold(banks.mix(flux, -jnp.tile(gain, 4)[:, None] * matrix.T), u.shape)

        return Diffusion(
            apply,
            # The mean over the four places of a stride of 2.
            banks.bank_symbol(bank, gain / 4, u.shape),
            self.lam,
            self.tau * jnp.exp(scalars[0]),
            c,
            damping=self.damping * jnp.exp(scalars[1]),
            momentum=self.momentum + 0.3 * scalars[2],
            refills=self.refills,
            memory=memory._replace(z=z),
            whitening=None if memory.log_power is None else jnp.exp(-(1 + scalars[3]) * memory.log_power),
        )


class SteeredColour(Steered):
    """`Steered` for a chroma plane, beside the restored luminance `b`: the `colour` preset.

    The field also reads `W_i b`, and the flux is `c_i (W_i u - a_i W_i b)`, with `a_i` read from the field
    as `c_i` is. So chroma diffuses towards edges in the places where luminance has them.
    """

    _groups: ClassVar[tuple[int, int]] = (4, 2)

    def _guide(self, problem: Problem) -> Field | None:
        if problem.guide is None:
            raise ValueError("this model only follows another's result; use restore, on a colour image")
        return problem.guide
