"""`solve`: run a model to its end."""

import warnings
from collections.abc import Mapping

import numpy as np
from jax.typing import ArrayLike

from nlrd_jax._numerics.compiling import is_concrete
from nlrd_jax._numerics.shapes import Spacing
from nlrd_jax.core._arguments import checked
from nlrd_jax.core._running import Recorders, check_recorders, check_schedule, run
from nlrd_jax.core.model import Model, check_count
from nlrd_jax.core.solution import Solution, Status
from nlrd_jax.errors import StabilityWarning
from nlrd_jax.physics._borders import check_boundary
from nlrd_jax.physics._convolution import Blur
from nlrd_jax.physics._noise import Noise


def solve(
    model: Model,
    f: ArrayLike,
    kernel: Blur,
    *,
    steps: int | None = None,
    tol: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    clipped: ArrayLike | None = None,
    noise: ArrayLike | Noise = 3.0,
    peak: ArrayLike | None = None,
    record: Recorders = None,
    checkpoint: bool = True,
    boundary: str = "periodic",
    weights: ArrayLike | None = None,
    u0: ArrayLike | None = None,
    fields: Mapping[str, ArrayLike] | None = None,
    spacing: Spacing | float = None,
) -> Solution:
    """Restore one image. Pure, and open to `jit`, `vmap`, `grad`, `jvp` and `shard_map`.

    It scans `step` over `u_t = diffusion(u) - λ Kᵀ (K u - f)` (Li, Guo, Shao and Wu 2024).

    Args:
        model: The equation and its parameters.
        f: The observed image. It and the arguments that are not listed here are as for `init`.
        steps: The most steps to take. The default is the model's own `steps` and `tol`.
        tol: Stop once `‖Δu‖ / ‖u‖` is at most this. Gradients hold the stopping step fixed.
        record: What to keep after each step: "residual" (`‖K u - f‖`), "change" (`‖Δu‖ / ‖u‖`),
            a function of the `State`, or a tuple of these.
        checkpoint: Recompute steps in the backward pass instead of storing their intermediate
            values. Gradients are the same either way.
        boundary: "periodic" if the image wraps around; "open" if it goes on beyond its borders.

    Warns:
        StabilityWarning: If the status is `UNSTABLE`. Under a transformation, check `status` instead.
            Also for more steps than a learned schedule has.

    Example:
        >>> import jax, jax.numpy as jnp, nlrd_jax as nlrd
        >>> kernel = nlrd.kernels.disk(2)
        >>> clean = 100 + 100 * np.tri(32)
        >>> f = nlrd.degrade(clean, kernel, noise=3.0, seed=0)
        >>> solution = nlrd.solve(nlrd.NLRD(), f, kernel, steps=500, tol=0.005)
        >>> bool(solution.status == nlrd.Status.CONVERGED)
        True
        >>> error = lambda model: jnp.mean((nlrd.solve(model, f, kernel, steps=10).u - clean) ** 2)
        >>> jax.grad(error)(nlrd.NLRD()).lam.shape
        ()
    """
    data = {"mask": mask, "clipped": clipped, "noise": noise, "peak": peak, "weights": weights}
    measurement = checked(model, f, kernel, u0=u0, fields=fields, spacing=spacing, **data)  # type: ignore[arg-type]
    check_boundary(boundary)
    if steps is None:
        steps, tol = model.steps, model.tol if tol is None else tol
    check_count("steps", steps, 0)
    check_schedule(model, steps)
    if tol is not None and is_concrete(tol) and not np.all(np.asarray(tol) >= 0):
        raise ValueError(f"tol is {tol}; give a relative change of 0 or more, such as 0.005")
    record = tuple(record) if isinstance(record, list) else record
    check_recorders(record)
    solution = run(
        model, measurement, steps=steps, tol=tol, record=record, checkpoint=checkpoint, boundary=boundary
    )
    if is_concrete(solution.status) and np.any(np.asarray(solution.status) == Status.UNSTABLE):
        warnings.warn(solution.message, StabilityWarning, stacklevel=2)
    return solution
