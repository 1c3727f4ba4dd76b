"""A released import path. `nlrd_jax.operators` is the usual one."""

from nlrd_jax._numerics.stencils import divergence, gradient, gradient_energy

__all__ = ["divergence", "gradient", "gradient_energy"]
