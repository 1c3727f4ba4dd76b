"""Diffusion along learned directions: the `balanced-1` and `best-1` presets."""

import math
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.fft import dct

from nlrd_jax._numerics import banks, stencils, wiener
from nlrd_jax.core.model import Parameter, parameter
from nlrd_jax.core.state import Diffusion, Problem, State
from nlrd_jax.models._scheduled import Scheduled


class Memory(NamedTuple):
    """What a filter bank carries from step to step."""

    conditions: Array  # (2,)
    covariances: Array  # (2, taps, taps): the noise that deblurring amplifies, and the detail it keeps
    context: Array  # (channels, pixels)


class FilterBank(Scheduled):
    """An extension of the paper's equation: learned filters `W_i` for its two differences. Planes only.

        u_t = -Σ g_i W_i'(c_i W_i u) - λ K'(K u - f)
        c_i = 1 / (1 + (k_i E_i)^β_i · exp((B z)_i))      E_i = smooth(Σ_j A_ij (W_j u / σ)²)
        z   ← relu(C [log E, smooth(z), conditions, 1])

    `E` is a directional texture detector. The context `z` plays the part of the paper's `v`: a second,
    diffusing field that steers the first. Filters have zero mean, so the result follows any offset of `f`.
    Every parameter has the steps as its first axis.

    Attributes:
        filters: `(steps, n, taps)`. Each is centred and scaled to unit length before use.
        gain: `(steps, n)`, the `g_i`.
        k: `(steps, n)`.
        beta: `(steps, n)`.
        mixing: `(steps, n, n)`, the matrix `A`.
        response: `(steps, 3, n, 4)`. How the logarithms of `gain`, `k` and `beta` move with the noise
            level, the kernel's power, and the noise and the detail that deblurring leaves in each filter.
        write: `(steps, channels, n + channels + 3)`, the matrix `C`.
        read: `(steps, n, channels)`, the matrix `B`.
    """

    filters: Parameter = parameter(low=-jnp.inf, scale=0.25)
    gain: Parameter = parameter()
    k: Parameter = parameter()
    beta: Parameter = parameter(scale=0.5)
    mixing: Parameter = parameter(scale=2.0)
    response: Parameter = parameter(low=-jnp.inf, scale=0.3)
    write: Parameter = parameter(low=-jnp.inf, scale=0.3)
    read: Parameter = parameter(low=-jnp.inf, scale=0.3)

    dimensions: ClassVar[tuple[int, ...]] = (2,)

    @classmethod
    def untrained(
        cls, *, size: int = 3, steps: int = 8, channels: int = 8, filters: int | None = None, seed: int = 0
    ) -> Self:
        """A starting point for `fit`: the `size × size` cosine basis, then random mixtures of it."""
        basis = dct(np.eye(size), norm="ortho", axis=0)
        by_frequency = np.argsort(np.add.outer(np.arange(size), np.arange(size)).ravel(), kind="stable")
        rng, n = np.random.default_rng(seed), filters or size**2 - 1
        cosines = np.kron(basis, basis)[by_frequency[1:]]
        mixtures = rng.normal(size=(n, len(cosines))) / np.arange(1, len(cosines) + 1) @ cosines
        bank = np.concatenate([cosines, mixtures / np.linalg.norm(mixtures, axis=1, keepdims=True)])[:n]
        response = np.zeros((3, n, 4))
        response[:2, :, 0] = 1.0
        rows: dict[str, float | np.ndarray] = {
            "lam": 1.0,
            "tau": 300.0,
            "damping": 0.8,
            "momentum": 0.1,
            "filters": bank,
            "gain": np.full(n, 2 / n),
            "k": np.ones(n),
            "beta": np.ones(n),
            "mixing": 0.5 * np.eye(n) + 0.5 / n,
            "response": response,
            "read": np.zeros((n, channels)),
        }
        stacked = {name: np.stack([row] * steps).astype(np.float32) for name, row in rows.items()}
        write = rng.normal(size=(steps, channels, n + channels + 3))
        stacked["write"] = (write / math.sqrt(write.shape[-1])).astype(np.float32)
        return cls(steps=steps, wiener_response=np.zeros(2, np.float32), **stacked)  # type: ignore[arg-type]

    def start(self, problem: Problem) -> State:
        state, shape = super().start(problem), problem.f.shape
        power = problem.operator.typical
        normal = wiener.normal(power, wiener.usual_weight(problem.noise), problem.f)
        size = math.isqrt(self.filters.shape[-1])
        covariances = [banks.tap_covariance(p, size, shape) for p in (power / normal**2, power / normal)]
        context = jnp.zeros((self.write.shape[1], problem.f.size), problem.f.dtype)
        return state._replace(memory=Memory(state.memory, jnp.stack(covariances), context))

    def texture(self, problem: Problem, state: State, responses: Array) -> Array:
        """`log E`, for a model that holds the parameters of one step."""
        energy = banks.mix(self.mixing / problem.noise**2, responses**2)
        return jnp.log(stencils.smooth(energy, state.u.shape) + 1e-4)

    def diffusion(self, problem: Problem, state: State) -> Diffusion:
        now, memory, shape = self.at(state.steps), state.memory, state.u.shape
        bank = now.filters - now.filters.mean(1, keepdims=True)
        bank /= jnp.linalg.norm(bank, axis=1, keepdims=True)
        n = len(bank)

        bands = (
            jnp.log(
                jnp.abs(jnp.einsum("it,btu,iu->ib", bank, memory.covariances, bank, precision="highest"))
                + 1e-3
            )
            / 2
        )
        known = jnp.concatenate([jnp.broadcast_to(memory.conditions, (n, 2)), bands], 1)
        gain, k, beta = jnp.stack([now.gain, now.k, now.beta]) * jnp.exp(
            jnp.sum(now.response * known[None], -1)
        )

        responses = banks.analyse(bank, state.u)
        texture = now.texture(problem, state, responses)
        exponent = beta[:, None] * (texture + jnp.log(k)[:, None])
        context = memory.context
        if len(context):
            bias = banks.mix(now.write[:, -3:-1], memory.conditions) + now.write[:, -1]
            drive = banks.mix(now.write[:, :n] / 2, texture) + bias[:, None]
            context = jax.nn.relu(drive + banks.mix(now.write[:, n:-3], stencils.smooth(context, shape, 2)))
            exponent += banks.mix(now.read, context)
        c = jax.nn.sigmoid(-exponent)

        def apply(x: Array) -> Array:
            flux = c * (responses if x is state.u else banks.analyse(bank, x))
            return banks.synthesise(-gain[:, None] * bank, flux, shape)

        return Diffusion(
            apply,
            banks.bank_symbol(bank, gain, shape),
            now.lam,
            now.tau,
            c,
            damping=now.damping,
            momentum=now.momentum,
            refills=self.refills,
            memory=memory._replace(context=context),
        )
