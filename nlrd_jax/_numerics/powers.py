"""Powers that stay differentiable at zero. `exp(p log x)` is faster than `x ** p` on XLA's CPU back end."""

from jax import Array
from jax.numpy import exp, log
from jax.typing import ArrayLike

from nlrd_jax._numerics.spectral import abs2

# Added under each power: (|x| / M)² + GRAY_FLOOR, and |∇x|² + ENERGY_FLOOR.
GRAY_FLOOR = 1e-14
ENERGY_FLOOR = 1e-8


def magnitude_power(energy: Array, exponent: ArrayLike) -> Array:
    """`|x| ** exponent`, given `energy = |x|²`."""
    return exp(exponent / 2 * log(energy + ENERGY_FLOOR))


def gray_level(x: Array, peak: ArrayLike, exponent: ArrayLike) -> Array:
    """The gray-level indicator `(|x| / peak) ** exponent`."""
    return exp(exponent / 2 * log(abs2(x * (1 / peak)) + GRAY_FLOOR))


def edge_detector(energy: Array, k: ArrayLike, beta: ArrayLike) -> Array:
    """`1 / (1 + k |x| ** beta)`, given `energy = |x|²`."""
    return 1 / (1 + k * magnitude_power(energy, beta))
