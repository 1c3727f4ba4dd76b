"""`Steered`, with a nonlocal diffusion for whatever repeats: the `best` preset."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from nlrd_jax._numerics import banks, spectral
from nlrd_jax._numerics.frames import Frame, Spectra
from nlrd_jax._numerics.shapes import Field
from nlrd_jax.core.model import Parameter, Traits, parameter
from nlrd_jax.core.state import Problem, State
from nlrd_jax.models.steered import Steered

Waves = Float[Array, "rows columns side half"]
Row = Float[Array, "columns side half"]

# What is known of each wave, of its frequency in any window, and of its window at any frequency.
_OF_WAVE, _OF_FREQUENCY, _OF_WINDOW = 8, 3, 20


class _Windows(NamedTuple):
    """The windows' waves, how the data pulls at them, their `_measures`, and what is known of each place."""

    waves: Array
    pull: Array
    measures: list[tuple[Array, Array]]
    of_place: Array


def _among_frequencies(x: Row) -> Row:
    x = jnp.roll(x, 1, 1) + x + jnp.roll(x, -1, 1)
    x = jnp.pad(x, [(0, 0), (0, 0), (1, 1)], "reflect")
    return (x[..., :-2] + x[..., 1:-1] + x[..., 2:]) / 9


def _among_windows(x: Waves, distance: int) -> Waves:
    for axis in (0, 1):
        x = jnp.roll(x, distance, axis) + x + jnp.roll(x, -distance, axis)
    return x / 9


def _measures(frame: Frame, waves: Spectra, pull: Spectra, power: Array) -> list[tuple[Waves, Waves]]:
    """Each wave's energy, its misfit, and whether the data asks for more: here, and in windows around."""
    energy, unexplained = spectral.abs2(waves), spectral.abs2(pull) / power
    agreement = (waves.real * pull.real + waves.imag * pull.imag) * lax.rsqrt(power * (energy + 0.01))
    return [(x, _among_windows(x, frame.side // frame.stride // 2)) for x in (energy, unexplained, agreement)]


def _evidence(measures: list[tuple[Row, Row]]) -> Float[Array, "8 columns side half"]:
    (energy, around), misfits, (agreement, general) = measures
    energies = energy, around, _among_frequencies(energy), _among_frequencies(around)
    agreements = agreement, 2 * general
    return jnp.stack(
        [jnp.log(x + 0.003) / 3 for x in energies]
        + [jnp.log(x + 0.3) for x in misfits]
        + [x * lax.rsqrt(1 + x * x / 9) for x in agreements]
    )


class Resonant(Steered):
    """`Steered`, whose last step is split, to add a diffusion between waves that span many pixels.

        u_t = -F'(c F u) - λ K'(K u - f)

    `F` takes the spectra of overlapping windows, in which `K` is nearly diagonal, so the step is implicit
    wave by wave. A small network sets each wave's `c` and `λ`. It spares the sharp peaks that fabric, bricks
    and roofs make, which small filters cannot tell from noise. Operators other than a blur skip this part.

    Attributes:
        frames: The side and the stride of the windows, for each part of the split in turn.
        wave_in: `(frames, hidden, 31)`, the network's first layer.
        wave_out: `(frames, 2, hidden + 1)`, which gives the factors on `c` and `λ`, through a softplus.
    """

    wave_in: Parameter = parameter(low=-jnp.inf, scale=0.3, per_step=False)
    wave_out: Parameter = parameter(low=-jnp.inf, scale=0.3, per_step=False)
    frames: tuple[int, ...] = (32, 16)

    @property
    def traits(self) -> Traits:
        local = super().traits
        cell, reach = math.lcm(local.cell, *self.frames[1::2]), max(48, *self.frames) - 8
        return local._replace(cell=cell, reach=reach, bulk=1.45)

    @classmethod
    def around(
        cls,
        model: Steered,
        frames: tuple[int, ...] = (32, 16),
        hidden: int = 16,
        seed: int = 0,
    ) -> Self:
        """A starting point for `fit`, which restores almost as `model` does."""
        rng, count = np.random.default_rng(seed), len(frames) // 2

        def random(*shape: int) -> np.ndarray:
            return (rng.normal(size=(count, *shape)) / math.sqrt(shape[-1])).astype(np.float32)

        own: dict[str, Parameter] = {
            name: getattr(model, name) for name in (*Steered.ranges, *Steered.settings)
        }
        own |= {"wave_in": random(hidden, _OF_WAVE + _OF_FREQUENCY + _OF_WINDOW), "frames": frames}
        return cls(wave_out=0.1 * random(2, hidden + 1), **own)

    @classmethod
    def untrained(cls, **sizes: int) -> Self:  # type: ignore[override]
        """`around` an untrained `Steered` of these sizes."""
        return cls.around(Steered.untrained(**sizes))

    def _factors(self, index: int, of_wave: Array, of_frequency: Array, of_place: Array) -> Array:
        """The network, on one row of windows."""
        of_window = jnp.concatenate([of_wave[np.array([0, 5, 7])].mean((2, 3)), of_place])
        known = zip(
            jnp.split(self.wave_in[index], [_OF_WAVE, _OF_WAVE + _OF_FREQUENCY], 1),
            (of_wave, of_frequency[:, None], of_window[..., None, None]),
            strict=True,
        )
        h = sum(banks.mix(w, x.reshape(len(x), -1)).reshape(-1, *x.shape[1:]) for w, x in known)
        h, out = jax.nn.relu(h).reshape(len(self.wave_in[index]), -1), self.wave_out[index]
        return jax.nn.softplus(banks.mix(out[:, :-1], h) + out[:, -1:] - 1).reshape(2, *of_wave.shape[1:])

    def _resonate(self, index: int, problem: Problem, state: State) -> Field:
        """The change of `u` over one part of the split."""
        frame, shape, dtype = Frame(*self.frames[2 * index : 2 * index + 2]), state.u.shape, state.u.dtype
        seen = jnp.ones((1, 1), dtype) if problem.mask is None else frame.means(problem.mask)
        level = jnp.ones((1, 1), dtype)
        if problem.local_noise is not None:
            variance = (problem.local_noise / problem.noise) ** 2
            variance = variance if problem.mask is None else jnp.where(problem.mask > 0, variance, 1)
            level = jnp.sqrt(frame.means(variance) + 1e-4)
        unit = problem.noise * level[..., None, None]
        waves = spectral.times(problem.noise / unit, frame.analyse(state.u / problem.noise, centred=True))
        pull = spectral.times(1 / unit, frame.analyse(spectral.ifft(problem.reaction(state.u_hat), shape)))
        power = jnp.maximum(frame.symbol(problem.operator.power, shape), 0) + 1e-4
        radius = np.hypot(*spectral.frequencies((frame.side,) * 2)).astype(dtype)
        of_frequency = jnp.stack([jnp.log(power) / 3 + 1, np.log(radius + 0.05), radius / 2 - 1])
        of_place = [3 * (1 - seen), jnp.log(level), *state.memory.conditions[: _OF_WINDOW - 5]]
        of_place = [jnp.broadcast_to(x, waves.shape[:2]) for x in of_place]

        def moved(row: _Windows) -> Array:
            c, lam = self._factors(index, _evidence(row.measures), of_frequency, row.of_place)
            # The network scales the weights of a Wiener filter that takes `u` for the truth.
            energy = 3 * spectral.abs2(row.waves)
            c, lam = c / (1 + power[None] * energy), lam * (energy + 1) / (1 + power[None] * energy)
            share = 1 / (1 + c + lam * power[None])
            return spectral.times(lam * share, row.pull) - spectral.times(c * share, row.waves)

        # A row of windows at a time, since the network's layers are many times the size of the image.
        rows = _Windows(waves, pull, _measures(frame, waves, pull, power[None, None]), jnp.stack(of_place, 1))
        return frame.synthesise(spectral.times(unit, lax.map(moved, rows)), shape)

    def _split(self, problem: Problem, state: State) -> State:
        for index, side in enumerate(self.frames[::2]):
            # An image that is smaller than a window would seem to repeat within it.
            if side <= min(state.u.shape):
                state = state.with_u(state.u + self._resonate(index, problem, state))
        return state

    def finish(self, problem: Problem, state: State) -> State:
        if problem.general is not None:
            return state
        return lax.cond(state.steps == len(self.lam), self._split, lambda _, same: same, problem, state)
