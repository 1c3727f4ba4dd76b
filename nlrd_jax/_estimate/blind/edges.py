"""One round of the search for a kernel: sharpen the edges, and ask what blur they have been through."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from nlrd_jax._numerics import banks, blocks, spectral, stencils
from nlrd_jax._numerics.shapes import Field, Plane, Scalar
from nlrd_jax.core._problems import Measurement, prepare
from nlrd_jax.core.model import Parameter, parameter
from nlrd_jax.core.state import Problem, State
from nlrd_jax.core.stepping import step
from nlrd_jax.models.steered import Steered
from nlrd_jax.physics._convolution import Convolution

Square = Float[Array, "side side"]

_DESCENTS = 40


class Normal(NamedTuple):
    """The normal equations for a kernel's change. Those of several areas add up.

    Attributes:
        own: The edges' correlation with themselves.
        cross: Their correlation with the residual.
        chance: The variance that `cross` would have by chance.
    """

    own: Float[Array, "2*side 2*side"]
    cross: Square
    chance: Scalar


class EdgeFinder(Steered):
    """`Steered`, trained by `training/edges.py` for the kernel that its result implies.

    It is given a kernel that is wrong, and must make edges as sharp as they really were.

    Attributes:
        judging: `(channels, 48)`. Reads from `z`, for each pixel of a cell, whether its slope is real, how
            far that can be trusted, and the weight of its data.
        judging_slope: `(5, 3)`. How the slopes, the residual and the brightness add to those, and biases.
        stride: How far the kernel moves, as a multiple of what least squares asks.
        inertia: How much evidence it takes to move it.
        sparsity: The pull of each weight towards zero.
        doubt: The same, in standard errors.
        prior_in: `(9 · 16, 32)`. With `prior_mid` and `prior_out`, convolutions that reweigh the kernel.
    """

    judging: Parameter = parameter(low=-jnp.inf, scale=0.7, per_step=False)
    judging_slope: Parameter = parameter(low=-jnp.inf, per_step=False)
    stride: Parameter = parameter(1.2, per_step=False)
    inertia: Parameter = parameter(5e3, per_step=False)
    sparsity: Parameter = parameter(0.003, per_step=False)
    doubt: Parameter = parameter(1.0, per_step=False)
    prior_in: Parameter = parameter(low=-jnp.inf, scale=0.1, per_step=False)
    prior_mid: Parameter = parameter(low=-jnp.inf, scale=0.1, per_step=False)
    prior_out: Parameter = parameter(low=-jnp.inf, scale=0.03, per_step=False)

    def edge_weights(self, problem: Problem, state: State, mask: Field) -> Float[Array, "3 height width"]:
        """The three shares for each pixel. Cells must divide the grid."""
        read = banks.mix(jax.nn.relu(state.memory.z), self.judging)
        read = read.reshape(*read.shape[:2], 3, blocks.CELL, blocks.CELL).transpose(2, 0, 3, 1, 4)
        misfit = mask * (problem.f - problem.operator.forward(spectral.fft(state.u))) ** 2
        misfit = jnp.abs(spectral.filtered(misfit, jnp.exp(-spectral.laplacian(misfit))))
        own, given = (stencils.gradient_energy(x) / (2 * problem.noise) ** 2 for x in (state.u, problem.f))
        usual = jnp.sum(misfit) / (jnp.sum(mask) + 1) + 1
        clues = [jnp.log1p(own), jnp.log1p(misfit / usual), jnp.log1p(given), 2 * (problem.f / 220) ** 2, 1]
        shifts = sum(x * slope for x, slope in zip(clues, self.judging_slope[..., None, None], strict=True))
        return jax.nn.sigmoid(read.reshape(3, *mask.shape) + shifts)


def posed(area: Plane, kernel: Plane, noise: float, rounds_done: int) -> Measurement:
    """An area on its grid, with NaN where unobserved. The model is told how far converged the kernel is."""
    level = np.hypot(noise, 2.5)
    return Measurement(
        area.astype(np.float32),
        Convolution(kernel),
        np.isfinite(area).astype(np.float32),
        noise=np.float32(level),
        kernel_error=np.float32(level / np.sqrt(1 + rounds_done)),
    )


def _around_origin(x: Field, side: int) -> Array:
    return jnp.roll(x, (side // 2, side // 2), (0, 1))[:side, :side]


def equations(model: EdgeFinder, measurement: Measurement, side: int) -> tuple[Normal, Field, Field]:
    """What one area says of a kernel of `side` pixels, the area as it was sharpened, and its weights."""
    problem, state = prepare(model, measurement)
    state, _ = lax.scan(lambda state, _: (step(model, problem, state), None), state, length=model.steps)
    mask = jnp.asarray(measurement.mask)
    real, trusted, weights = model.edge_weights(problem, state, mask)
    slopes = jnp.stack(stencils.gradient(state.u)) * real
    return _correlations(problem, mask * weights, slopes, trusted, side), state.u, weights


def _correlations(problem: Problem, weights: Field, slopes: Array, trusted: Field, side: int) -> Normal:
    """The normal equations, given the data's weights, the sharp picture's slopes and the trust in those."""
    shape = weights.shape
    seen = jnp.stack([jnp.minimum(weights, jnp.roll(weights, -1, axis)) for axis in (0, 1)])
    # An edge tells of the kernel only as far as the data that it reaches counts.
    heard = jnp.sqrt(jnp.abs(spectral.ifft(problem.operator.adjoint(weights), shape)) + 0.05)
    reblurred = jnp.stack([problem.operator.forward(spectral.fft(x)) for x in slopes])
    residuals, regressors = seen * (jnp.stack(stencils.gradient(problem.f)) - reblurred), trusted**2 * slopes
    own = spectral.abs2(jnp.fft.rfft2(heard * trusted * slopes)).sum(0)
    cross = jnp.sum(jnp.conj(jnp.fft.rfft2(regressors)) * jnp.fft.rfft2(residuals), 0)
    own, cross = (_around_origin(spectral.ifft(x, shape), n) for x, n in ((own, 2 * side), (cross, side)))
    chance = jnp.sum(regressors**2) * jnp.sum(residuals**2) / (jnp.sum(seen) + 1)
    return Normal(own, cross, chance)


def _least_squares(model: EdgeFinder, normal: Normal, kernel: Square, allowed: Square) -> Square:
    """Solve the equations with no weight going negative, by accelerated projected descent."""
    side = len(kernel)
    scale = normal.own[side, side] + model.inertia
    symbol = (spectral.fft(jnp.fft.ifftshift(normal.own)).real + model.inertia) / scale
    pull = (model.stride * normal.cross - model.doubt * jnp.sqrt(normal.chance + 1)) / scale
    pull, rate = pull - model.sparsity * jnp.sqrt(jnp.sum(kernel**2)), 1 / jnp.max(jnp.abs(symbol))

    def descend(carry: tuple[Square, Square], count: Array) -> tuple[tuple[Square, Square], None]:
        now, before = carry
        ahead = now + count / (count + 3) * (now - before)
        slope = spectral.filtered(jnp.pad(ahead - kernel, (0, side)), symbol)[:side, :side] - pull
        return (allowed * jnp.maximum(ahead - rate * slope, 0), now), None

    (found, _), _ = lax.scan(descend, (kernel, kernel), jnp.arange(_DESCENTS, dtype=kernel.dtype))
    found += 1e-6 * kernel  # so that something remains
    return found / found.sum()


def improved(model: EdgeFinder, normal: Normal, kernel: Square, allowed: Square) -> Square:
    """The next kernel: that of least squares, without what real blurs do not have.

    Light that is moved along a picture's main edges hardly changes it, so least squares leaks that way.
    """
    found, side = _least_squares(model, normal, kernel, allowed), len(kernel)
    scale, laplacian = normal.own[side, side] + model.inertia, spectral.laplacian(found)
    soft = [spectral.filtered(found, jnp.exp(-laplacian * width**2 / 2)) for width in (0.7, 1.5, 3.5)]
    own = spectral.fft(jnp.fft.ifftshift(normal.own)).real / scale
    leaks = [spectral.filtered(jnp.pad(x, (0, side)), own)[:side, :side] for x in (found, found**3)]
    peak, error = found.max(), jnp.sqrt(normal.chance + 1)
    maps = [x / peak for x in (found, kernel, *soft)] + [x / (x.max() + 1e-12) for x in leaks]
    maps += [jnp.tanh(10 * x) for x in (maps[0], maps[1], maps[3], maps[4])]
    maps += [jnp.arcsinh(normal.cross / error) / 3]
    wholes = (jnp.log(peak * scale / error) / 3 - 1, jnp.log(peak) / 3 + 1, jnp.sum(found**2) / peak, 1)
    x = jnp.stack(maps + [jnp.full_like(found, value) for value in wholes], -1)
    x = jax.nn.relu(blocks.convolve(x, model.prior_in))
    x += jax.nn.relu(blocks.convolve(x, model.prior_mid))
    gain, blend, keep, cut = jnp.moveaxis(blocks.convolve(x, model.prior_out), -1, 0)
    found = found * (1 + jnp.tanh(gain)) + blend * (soft[0] - found) + keep * (kernel - found)
    found = allowed * jax.nn.relu(found - 0.02 * peak * jax.nn.softplus(3 * cut - 1)) + 1e-6 * kernel
    return found / found.sum()
