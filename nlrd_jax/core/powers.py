"""A released import path. `nlrd_jax.operators` is the usual one."""

from nlrd_jax._numerics.powers import edge_detector, gray_level, magnitude_power

__all__ = ["edge_detector", "gray_level", "magnitude_power"]
