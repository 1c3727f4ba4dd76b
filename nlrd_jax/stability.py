"""The largest stable time step of each conditionally stable scheme, by von Neumann analysis.

These hold for `u_t = div(c ∇u) - λ K'(K u - f)` with `c` frozen at `max_c`, which is at most 1 in the
paper's model. Below them gradients are trustworthy over any number of steps.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.arrays import as_float
from nlrd_jax._numerics.shapes import Shape, Spacing
from nlrd_jax.core import _schemes
from nlrd_jax.physics._borders import checked_spacing

__all__ = ["explicit_limit", "fed_limit", "semi_implicit_limit"]


def _limit(
    scheme: str,
    kernel: ArrayLike | None,
    shape: Shape,
    lam: ArrayLike,
    max_c: ArrayLike,
    cycle: int,
    spacing: Spacing,
) -> Array:
    kernel = as_float("the kernel", jnp.ones((1,) * len(shape)) if kernel is None else kernel)
    if kernel.ndim != len(shape):
        raise ValueError(f"the kernel has shape {kernel.shape}; give it one axis for each of {shape}")
    stiffness = (
        spectral.laplacian(jnp.zeros(shape, kernel.dtype), checked_spacing(spacing, len(shape))) * max_c
    )
    return _schemes.stability_limit(
        scheme, stiffness, spectral.abs2(spectral.transfer_function(kernel, tuple(shape))), lam, cycle
    )


def explicit_limit(
    kernel: ArrayLike | None, shape: Shape, *, lam: ArrayLike, max_c: ArrayLike = 1.0, spacing: Spacing = None
) -> Array:
    """`2 / max(c L + λ |k̂|²)`, which is never more than `2 / λ`.

    >>> from nlrd_jax import kernels
    >>> round(float(explicit_limit(kernels.disk(3), (64, 64), lam=15)), 3)
    0.133
    """
    return _limit("explicit", kernel, shape, lam, max_c, 1, spacing)


def semi_implicit_limit(
    kernel: ArrayLike | None, shape: Shape, *, lam: ArrayLike, max_c: ArrayLike = 1.0, spacing: Spacing = None
) -> Array:
    """`2 / max(c L - λ |k̂|²)`: about `1 / (2 N c)` for a blur in N dimensions."""
    return _limit("semi-implicit", kernel, shape, lam, max_c, 1, spacing)


def fed_limit(
    kernel: ArrayLike | None,
    shape: Shape,
    *,
    lam: ArrayLike,
    max_c: ArrayLike = 1.0,
    cycle: int = 8,
    spacing: Spacing = None,
) -> Array:
    """The explicit limit, times `cycle (cycle + 1) / 3`."""
    return _limit("fed", kernel, shape, lam, max_c, cycle, spacing)
