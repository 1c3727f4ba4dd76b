"""`Steered`, with a nonlocal diffusion for whatever repeats: the `best` preset."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from nlrd_jax._numerics import banks, spectral
from nlrd_jax._numerics.frames import Frame, Spectra
from nlrd_jax._numerics.shapes import Field
from nlrd_jax.core.model import Parameter, parameter
from nlrd_jax.core.state import Problem, State
from nlrd_jax.models.steered import Steered

Waves = Float[Array, "rows columns side half"]

# What is known of each wave, of its frequency in any window, and of its window at any frequency.
_OF_WAVE, _OF_FREQUENCY, _OF_WINDOW = 8, 3, 20


def _among_frequencies(x: Waves) -> Waves:
    x = jnp.roll(x, 1, 2) + x + jnp.roll(x, -1, 2)
    x = jnp.pad(x, [(0, 0)] * 3 + [(1, 1)], "reflect")
    return (x[..., :-2] + x[..., 1:-1] + x[..., 2:]) / 9


def _among_windows(x: Waves, distance: int) -> Waves:
    for axis in (0, 1):
        x = jnp.roll(x, distance, axis) + x + jnp.roll(x, -distance, axis)
    return x / 9


def _evidence(frame: Frame, waves: Spectra, pull: Spectra, power: Array) -> Float[Array, "8 ..."]:
    """How strong each wave is beside its neighbours, and whether the data asks for more of it."""
    energy, unexplained = spectral.abs2(waves), spectral.abs2(pull) / power
    agreement = (waves.real * pull.real + waves.imag * pull.imag) * lax.rsqrt(power * (energy + 0.01))
    half = frame.side // frame.stride // 2
    around = _among_windows(energy, half)
    energies = energy, around, _among_frequencies(energy), _among_frequencies(around)
    misfits = unexplained, _among_windows(unexplained, half)
    agreements = agreement, 2 * _among_windows(agreement, half)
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
        wave_mid: `(frames, layers, hidden, hidden + 1)`, any further ones, with their biases last.
        wave_out: `(frames, 2, hidden + 1)`, which gives the factors on `c` and `λ`, through a softplus.
    """

    wave_in: Parameter = parameter(low=-jnp.inf, scale=0.3, per_step=False)
    wave_mid: Parameter = parameter(low=-jnp.inf, scale=0.3, per_step=False)
    wave_out: Parameter = parameter(low=-jnp.inf, scale=0.3, per_step=False)
    frames: tuple[int, ...] = (32, 16)

    @property
    def _footprint(self) -> tuple[int, ...]:
        cell, reach = super()._footprint
        return math.lcm(cell, *self.frames[1::2]), max(reach, *self.frames[::2]) - 8

    @classmethod
    def around(
        cls,
        model: Steered,
        frames: tuple[int, ...] = (32, 16),
        hidden: int = 16,
        layers: int = 0,
        seed: int = 0,
    ) -> Self:
        """A starting point for `fit`, which restores almost as `model` does."""
        rng, count = np.random.default_rng(seed), len(frames) // 2

        def random(*shape: int) -> np.ndarray:
            return (rng.normal(size=(count, *shape)) / math.sqrt(shape[-1])).astype(np.float32)

        own: dict[str, Any] = {name: getattr(model, name) for name in (*Steered.ranges, *Steered.settings)}
        own |= {"wave_in": random(hidden, _OF_WAVE + _OF_FREQUENCY + _OF_WINDOW), "frames": frames}
        return cls(wave_mid=random(layers, hidden, hidden + 1), wave_out=0.1 * random(2, hidden + 1), **own)

    @classmethod
    def untrained(cls, **sizes: Any) -> Self:  # type: ignore[override]
        """`around` an untrained `Steered` of these sizes."""
        return cls.around(Steered.untrained(**sizes))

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
        waves = frame.analyse(state.u / problem.noise, centred=True) * (problem.noise / unit)
        pull = frame.analyse(spectral.ifft(problem.reaction(state.u_hat), shape)) * (1 / unit)
        power = jnp.maximum(frame.symbol(problem.operator.power, shape), 0) + 1e-4
        evidence = _evidence(frame, waves, pull, power)

        radius = np.hypot(*spectral.frequencies((frame.side,) * 2)).astype(dtype)
        of_frequency = jnp.stack([jnp.log(power) / 3 + 1, np.log(radius + 0.05), radius / 2 - 1])
        typical = evidence[np.array([0, 5, 7])].mean((3, 4))
        varying = [*typical, 3 * (1 - seen), jnp.log(level), *state.memory.conditions]
        of_window = jnp.stack(jnp.broadcast_arrays(*varying))
        known = zip(
            jnp.split(self.wave_in[index], [_OF_WAVE, _OF_WAVE + _OF_FREQUENCY], 1),
            (evidence, of_frequency[:, None, None], of_window[..., None, None]),
            strict=True,
        )
        h = sum(banks.mix(w, x.reshape(len(x), -1)).reshape(-1, *x.shape[1:]) for w, x in known)
        h = jax.nn.relu(h).reshape(len(self.wave_in[index]), -1)
        for weights in self.wave_mid[index]:
            h += jax.nn.relu(banks.mix(weights[:, :-1], h) + weights[:, -1:])
        out = self.wave_out[index]
        c, lam = jax.nn.softplus(banks.mix(out[:, :-1], h) + out[:, -1:] - 1).reshape(2, *waves.shape)
        # The network scales the weights of a Wiener filter that takes `u` for the truth.
        energy = 3 * spectral.abs2(waves)
        c, lam = c / (1 + power * energy), lam * (energy + 1) / (1 + power * energy)
        share = unit / (1 + c + lam * power)
        return frame.synthesise((lam * share) * pull - (c * share) * waves, shape)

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
