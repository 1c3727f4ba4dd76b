"""A bolder round for coarse scales, which takes the sharp picture for a cartoon.

The learned round trusts any sharp detail, so a camera's sharpening or clipped lights can hold it at no
blur. This one goes astray more often, but is not held there.
"""

import functools

import jax.numpy as jnp
from jax import lax

from nlrd_jax._blind.edges import Normal, Square, correlations, descended
from nlrd_jax._numerics import spectral, stencils
from nlrd_jax._numerics.compiling import quick_jit
from nlrd_jax.core._problems import Measurement, pose
from nlrd_jax.core.model import Model, Parameter, Traits, parameter
from nlrd_jax.core.state import Diffusion, Problem, State
from nlrd_jax.core.stepping import step

_LEAST_EDGE = 4.0  # gray levels a pixel
_RIDGE = 0.03


class Cartoon(Model):
    """`u_t = β div(c ∇u) - K'(K u - f)`, where `c` is 0 if `β |∇u|² > price` and 1 elsewhere.

    As `β` grows from step to step, it minimises `‖K u - f‖² + price · (the number of edges)`
    (Xu, Zheng and Jia 2013).
    """

    price: Parameter = parameter(260.0)
    steps: int = 8

    def diffusion(self, problem: Problem, state: State) -> Diffusion:
        beta = 2 * self.price / 255**2 * 3 ** state.steps.astype(state.u.dtype)
        c = (beta * stencils.gradient_energy(state.u) < self.price).astype(state.u.dtype)
        return Diffusion(lambda x: stencils.diffuse(c, x), spectral.laplacian(state.u), 1 / beta, 1e9, c)


@functools.partial(quick_jit, static_argnames=["side"])
def equations(model: Cartoon, measurement: Measurement, side: int) -> Normal:
    """What the cartoon of one area says of a kernel of `side` pixels."""
    problem = pose(measurement, Traits(fill_iterations=8))._replace(mask=None)
    u = lax.fori_loop(0, model.steps, lambda _, state: step(model, problem, state), model.start(problem)).u
    inner = -lax.reduce_window(-jnp.asarray(measurement.mask), -jnp.inf, lax.max, (3, 3), (1, 1), "SAME")
    # Slopes beyond the border must stay in the picture, though they are no evidence.
    real = jnp.maximum(stencils.gradient_energy(u) > _LEAST_EDGE**2, 1 - inner)
    return correlations(problem, jnp.ones_like(u), jnp.stack(stencils.gradient(u)) * real, inner, side)


@quick_jit
def least_squares(normal: Normal, kernel: Square, allowed: Square, ridge: float, doubt: float) -> Square:
    """The kernel that fits the cartoon, with each weight lowered by `doubt` standard errors."""
    scale = normal.own[len(kernel), len(kernel)] + 1
    symbol = spectral.fft(jnp.fft.ifftshift(normal.own)).real / scale + ridge
    pull = (normal.cross - doubt * jnp.sqrt(normal.chance)) / scale - ridge * kernel
    return descended(symbol, pull, kernel, allowed)


@quick_jit
def improved(normal: Normal, kernel: Square, allowed: Square) -> Square:
    """The next kernel."""
    found = least_squares(normal, kernel, allowed, _RIDGE, 0.0)
    found = jnp.where(found > 0.05 * found.max(), found, 0)
    return found / found.sum()
